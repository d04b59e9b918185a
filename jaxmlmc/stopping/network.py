"""The value of holding on at one date, as a function of the state and its reward.

It is linear in some features: the scaled inputs, and the units of one or two hidden layers. Those
layers may be trained, but the linear weights always come from least squares.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._support.types import Numbers, Words
from jaxmlmc.noise.keys import to_key
from jaxmlmc.policy import POLICY

Layers = tuple[tuple[Numbers, Numbers], ...]  # the matrix and the offsets of each
_POLICY = POLICY.stopping


class Scaling(NamedTuple):
    """From the state and the reward, end to end, to inputs of about unit size."""

    is_logged: Numbers
    centre: Numbers
    factor: Numbers
    low: Numbers  # Beyond the states that were fitted, the value stays as at their edge.
    high: Numbers

    @classmethod
    def of(cls, raw: np.ndarray, is_logged: np.ndarray) -> "Scaling":
        """`raw` is (inputs, paths). An input that is the same on all paths counts for nothing."""
        low, high, centre = raw.min(axis=1), raw.max(axis=1), np.median(raw, axis=1)
        logs = np.log(np.where(is_logged[:, None], raw, 1))
        spread = np.where(is_logged, logs.std(axis=1), raw.std(axis=1))
        return cls(is_logged, centre, (high > low) / np.where(high > low, spread, 1), low, high)

    def __call__(self, raw: Array) -> Array:
        raw = jnp.minimum(jnp.maximum(raw, self.low), self.high)
        ratio = jnp.where(self.is_logged, raw / jnp.where(self.is_logged, self.centre, 1), 1)
        return jnp.where(self.is_logged, jnp.log(ratio), raw - self.centre) * self.factor


class Network(NamedTuple):
    scaling: Scaling
    layers: Layers
    weights: Numbers  # of the features, end to end
    constant: Numbers

    def __call__(self, raw: Array) -> Array:
        return combined(self.weights, features(self.layers, self.scaling(raw))) + self.constant


def features(layers: Layers, inputs: Array) -> list[Array]:
    """For one path: its inputs, and the units of each layer."""
    found = [inputs]
    for matrix, offsets in layers:
        half = (matrix @ found[-1] + offsets) / 2
        found.append(half + half * jnp.tanh(half))  # SiLU, but with no division
    return found


def combined(weights: Numbers, parts: list[Array]) -> Array:
    ends = np.cumsum([len(part) for part in parts])
    return sum(map(jnp.dot, jnp.split(weights, ends[:-1]), parts), jnp.zeros(()))


def splines(moving: np.ndarray, width: int) -> Layers:
    """One layer that needs no training if one component moves: ramps with evenly spaced knots."""
    knots = np.linspace(-_POLICY.knot_range, _POLICY.knot_range, width)
    sharpness = _POLICY.sharpness / (knots[1] - knots[0])
    outward = np.where(knots < 0, -sharpness, sharpness)
    return ((np.outer(outward, np.append(moving, 0)), -outward * knots),)


def untrained(inputs: int, width: int) -> Layers:
    """Two layers to begin training from."""
    rng = np.random.default_rng(0)
    layer = lambda n: (rng.normal(size=(width, n)) / n**0.5, rng.normal(size=width) / 2)
    return layer(inputs), layer(width)


def trained(
    start: tuple[Layers, Array], inputs: Array, targets: Array, key: Words, steps: Array
) -> tuple[Layers, Array]:
    """The layers and their linear weights, after so many steps of Adam on the squared error.

    `inputs` is (paths, inputs), and `targets` has zero mean and unit variance.
    """
    import optax  # which is slow to import

    def loss(fit: tuple[Layers, Array], rows: Array) -> Array:
        layers, weights = fit
        value = lambda x: weights[-1] + combined(weights[:-1], features(layers, x))
        return jnp.mean((jax.vmap(value, -1)(inputs[rows].T) - targets[rows]) ** 2)

    rate = lambda n: _POLICY.learning_rate * jnp.cos(jnp.pi / 2 * n / steps) ** 2
    optimizer = optax.adam(rate, b2=_POLICY.memory)

    def descend(n: Array, state: tuple) -> tuple:
        fit, moments = state
        rows = jax.random.randint(
            jax.random.fold_in(to_key(key), n), (_POLICY.rows,), 0, len(targets)
        )
        change, moments = optimizer.update(jax.grad(loss)(fit, rows), moments)
        return optax.apply_updates(fit, change), moments

    return lax.fori_loop(0, steps, descend, (start, optimizer.init(start)))[0]

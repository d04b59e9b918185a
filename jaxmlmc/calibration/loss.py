"""The loss of a calibration: the weighted mean of the squared residuals."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support import books, checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import (
    ArrayLike,
    Key,
    PyTree,
    Words,
)
from jaxmlmc.noise.keys import to_key, to_words
from jaxmlmc.pure.evaluate import estimated, only_the_mean, planned
from jaxmlmc.pure.guard import Checks
from jaxmlmc.pure.schedule import Schedule
from jaxmlmc.samplers.protocol import Sampler, Traits


class Goal(NamedTuple):
    targets: PyTree
    weights: PyTree

    @classmethod
    def checked(cls, traits: Traits, targets: PyTree, weights: PyTree) -> "Goal":
        if traits.book:
            targets = books.packed(traits.book, "targets", targets, _broadcast)
            weights = books.packed(traits.book, "weights", weights, _broadcast)
        targets, weights = checks.floats("targets", targets), checks.floats("weights", weights)
        negative = not checks.is_traced(weights) and weights.min() < 0
        if targets.shape != traits.shape or weights.shape not in ((), traits.shape) or negative:
            raise ValueError(
                f"targets and weights must have the payoff's shape {traits.shape}, and weights "
                f"must not be negative; got shapes {targets.shape} and {weights.shape}"
            )
        return cls(targets, weights)

    def losses(
        self, sampler: Sampler, key: Words, schedule: Schedule, checks: Checks
    ) -> tuple[Array, Array]:
        """The unbiased one, and that of both estimates together."""
        value = lambda key: estimated(only_the_mean, sampler, key, schedule, checks)[0]
        residual = lambda key: value(key) - self.targets
        first, second = jax.lax.map(residual, jax.random.split(to_key(key)))
        mean = lambda squares: jnp.mean(self.weights * squares)
        return mean(first * second), mean(((first + second) / 2) ** 2)


def _broadcast(name: str, value: ArrayLike, shape: tuple[int, ...]) -> ArrayLike:
    if (array := checks.floats(name, value)).shape not in ((), shape):
        raise ValueError(f"{name} must have its payoff's shape {shape}, got {array.shape}")
    return array + np.zeros(shape)


@entry_point
def squared_error(
    sampler: Sampler, targets: PyTree, key: Key, samples: ArrayLike, *, weights: PyTree = 1.0
) -> Array:
    """An unbiased estimate of the mean of `weights * (expectation - targets)**2`.

    It is the loss of `calibrate`, for your own training loop: the product of the residuals of two
    independent estimates, so it can be negative. One estimate squared would also minimise its own
    variance. It is pure, and its derivatives are those of `expectation`.

    Args:
        sampler, key, samples: as in `expectation`.
        targets: shaped like the payoff, or a dict like its book.
        weights: a number, or shaped like `targets`.

    Returns:
        A scalar.

    Raises:
        ValueError: if the shapes do not match, or a weight is negative.

    Example:
        `jax.grad(lambda p: jm.squared_error(build(p), prices, key, [4096, 512]))(params)`
    """
    sampler, schedule = planned(sampler, samples, max_cost=math.inf)
    goal = Goal.checked(sampler.traits(), targets, weights)
    return goal.losses(sampler, to_words(key), schedule, Checks.JUMPS)[0]

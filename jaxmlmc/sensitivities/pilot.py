"""What only an experiment can tell: how far the parameters may move, and whether samples jump.

A pathwise derivative is right if each sample is continuous in the parameters. So on fixed noise we
move them all at once, and compare each sample's change with the integral of its derivative. A
mismatch that survives bisection is a jump.
"""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import tuned_jit
from jaxmlmc._backend.generator import ALL_ROUNDS
from jaxmlmc._support.loops import forward_only
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.noise.keys import fold
from jaxmlmc.policy import POLICY
from jaxmlmc.runtime.failures import non_finite
from jaxmlmc.safeguards.rare_events import is_certain
from jaxmlmc.samplers.auto import without_pilots
from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.sensitivities.derivatives import Derivatives

_KEY = fold(np.zeros(2, np.uint32), 2**32 - 1)  # its own, so that a resumed run decides alike
_POLICY = POLICY.jump_search


class Fit(NamedTuple):
    """What a bump of the parameters must satisfy."""

    move: float  # of the samples' spread, that it may cause
    reach: float  # the multiple of it that `build` must accept
    stride: float  # in halvings, between the sizes that are tried


LOCAL = Fit(_POLICY.move, 1, 1)


def _along(
    at: Traced, params: Array, direction: Array, batch: Array, how: tuple[int, int, bool]
) -> Array:
    """One batch of samples, and their derivatives along a direction in the parameters."""
    level, size, is_reverse_only = how
    # The widths that this pilot finds are part of a stored run's identity, so its noise is fixed.
    kernel = lambda params: at(params).replace(rounds=ALL_ROUNDS)
    values = lambda params: kernel(params).sample(_KEY, level, batch, size)[0].reshape(-1, size)
    if not is_reverse_only:
        with forward_only():
            return jnp.stack(jax.jvp(values, (params,), (direction,)))
    found, pull = jax.vjp(values, params)  # whose own derivative is the forward mode
    return jnp.stack([found, *jax.vjp(pull, jnp.zeros_like(found))[1]((direction,))])


def _excess(left: np.ndarray, right: np.ndarray, width: float) -> np.ndarray:
    """The part of a change that neither the slopes at both ends nor a kink between can explain."""
    mismatch = right[0] - left[0] - width * (left[1] + right[1]) / 2
    kink = width * np.abs(right[1] - left[1]) / 2
    return mismatch - np.clip(mismatch, -kink, kink)


def _pilot_level(sampler: Sampler) -> int:
    """The first level whose steps are so short that the scheme itself seldom jumps."""
    traits = sampler.traits()
    most = _POLICY.compiled_levels if traits.static_level else _POLICY.levels
    deepest = 0 if traits.is_exact else min(most, traits.deepest)
    return next((n for n in range(deepest) if sampler.cost(n) >= _POLICY.steps), deepest)


def _is_settled(sampler: Sampler) -> bool:
    """Whether the start already decides the payoff, as it does beyond a barrier."""
    plain = sampler.uniform()
    return plain is not None and plain.paths.is_settled()


class Pilot:
    """Samples and their slopes on fixed noise, anywhere on a line through the parameters."""

    def __init__(self, sampler: Derivatives, size: int | None = None) -> None:
        base, traits = sampler.base, sampler.base.traits()
        self.sampler, self.size = sampler, traits.batching.size(size)
        level = _pilot_level(base)
        self.at, self.how = sampler.at(level), (level, self.size, sampler.is_reverse_only())
        self.settled, self.sizes = _is_settled(base), sampler.layout.sizes(sampler.params)

        # A rare event needs more paths before any of them can be seen to jump.
        self.batches = _POLICY.batches[0]
        while True:
            values = self._on_all(0 * self.sizes, 0)[0]
            varied = (values != np.median(values, axis=1, keepdims=True)).sum(axis=1).max()
            if varied >= _POLICY.varied or self.batches >= _POLICY.batches[1] or is_certain(base):
                break
            self.batches *= 4
        if not np.isfinite(values).all():
            raise non_finite(base, ["the value"], level)
        self.spread = values.std(axis=1)

    def _on_batch(self, direction: np.ndarray, position: float, batch: int) -> np.ndarray:
        """The samples at `params + position * direction`, as (value or slope, entries, paths)."""
        params = self.sampler.params + position * direction
        found = tuned_jit(_along, "how")(self.at, params, direction, batch, self.how)
        return np.asarray(found, float)

    def _on_all(self, direction: np.ndarray, position: float) -> np.ndarray:
        batches = [self._on_batch(direction, position, n) for n in range(self.batches)]
        return np.concatenate(batches, axis=-1)

    def _is_alike(self, params: np.ndarray) -> bool:
        """Whether `build` accepts them, and the start stays on its side of every barrier."""
        with contextlib.suppress(ValueError), without_pilots():
            sampler = self.sampler.build(self.sampler.layout.unflatten(jnp.asarray(params)))
            return _is_settled(sampler) == self.settled
        return False

    def _move(self, bump: np.ndarray) -> float:
        """How far a bump moves the samples, as a share of their spread."""
        low, high = (self._on_batch(bump, side, 0)[0] for side in (-1, 1))
        move = np.sqrt(((high - low) ** 2).mean(axis=1).sum()) / 2
        return move / (np.linalg.norm(self.spread) or np.inf)

    def is_idle(self, bump: np.ndarray) -> bool:
        """Whether a bump hardly moves the samples."""
        return self._move(bump) < _POLICY.idle

    def bump(self, direction: np.ndarray, fit: Fit = LOCAL) -> np.ndarray | None:
        """The direction, shortened until it fits."""
        for bump in direction * 2.0 ** -np.arange(0, _POLICY.halvings, fit.stride)[:, None]:
            ends = (self.sampler.params + side * fit.reach * bump for side in (-1, 1))
            if self._move(bump) <= fit.move and all(map(self._is_alike, ends)):
                return bump
        return None

    def finds_jumps(self, tolerance: np.ndarray | None) -> bool:
        """Whether jumps would cost a first derivative much of its `tolerance`, (entries, P)."""
        rng, count = np.random.default_rng(0), len(self.sizes)
        # Jumps may cancel along one pattern of signs, but hardly along two.
        for signs in (1, (-1.0) ** np.arange(count))[: min(count, 2)]:
            direction = signs * self.sizes * rng.uniform(*_POLICY.reach, count)
            if (bump := self.bump(direction)) is None:
                bump = direction * _POLICY.edge
            allowed = self.spread * _POLICY.harmless_spread
            if tolerance is not None:
                each = np.abs(tolerance * bump)
                allowed = _POLICY.harmless * each.min(axis=1) * count**0.5
            if np.any(np.abs(self._lost(bump)) > allowed):
                return True
        return False

    def _lost(self, direction: np.ndarray) -> np.ndarray:
        """For each entry, the mean derivative along `direction` that is lost to confirmed jumps."""
        nodes, width = np.linspace(-1, 1, _POLICY.cells + 1), 2 / _POLICY.cells
        found = np.array([self._on_all(direction, node) for node in nodes])
        found = np.where(np.isfinite(found).all(axis=(0, 1)), found, 0)  # the run reports the rest
        excess = np.array([_excess(*ends, width) for ends in zip(found, found[1:])])
        size, eps = np.abs(found[:, 0]).max(axis=(0, 2)), np.finfo(jnp.result_type(float)).eps
        rounding = _POLICY.roundings * eps * size
        floor = np.maximum(_POLICY.smallest * self.spread, rounding) + 1e-300
        ranks = np.abs(excess) / floor[:, None]
        for flat in np.argpartition(-ranks, _POLICY.suspects, axis=None)[: _POLICY.suspects]:
            cell, entry, path = map(int, np.unravel_index(flat, ranks.shape))
            if self._jumps(direction, nodes[cell], width, entry, path, floor[entry]):
                return excess.sum(axis=0).mean(axis=1) / 2
        return np.zeros(len(floor))

    def _jumps(
        self, direction: np.ndarray, start: float, width: float, entry: int, path: int, floor: float
    ) -> bool:
        """Whether one path's mismatch in a cell stays above `floor` as the cell is bisected."""
        batch, place = divmod(path, self.size)
        at = lambda position: self._on_batch(direction, position, batch)[:, entry, place]
        left, right = at(start), at(start + width)
        sizes = [abs(_excess(left, right, width))]
        while sizes[-1] > floor and len(sizes) <= _POLICY.bisections:
            width /= 2
            middle = at(start + width)
            first, second = abs(_excess(left, middle, width)), abs(_excess(middle, right, width))
            if first >= second:
                right = middle
            else:
                start, left = start + width, middle
            sizes.append(max(first, second))
        return bool(sizes[-1] > floor and sizes[-1] > _POLICY.persistence * sizes[-3])

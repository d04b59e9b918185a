"""Finding the jumps that autodiff would miss.

A pathwise derivative is right if each sample is continuous in the parameters. So on a pilot batch
we move the parameters, keep the noise, and compare each sample's change with the integral of its
derivative. A mismatch that survives bisection is a jump.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.drivers.advice import non_finite
from jaxmlmc.noise.threefry import fold
from jaxmlmc.samplers.review import Reading
from jaxmlmc.sensitivities.derivatives import Derivatives
from jaxmlmc.support.compiling import tuned, unseen
from jaxmlmc.tracing.traced import Traced

_PILOT_STEPS = 32  # enough to make the scheme's own jumps, as at v = 0 in Heston's model, rare
_BATCHES, _MOST_BATCHES = 8, 256
_WIDEST = 0.1  # bump, as a share of the parameter
_MOVE = 0.3  # of the samples' spread, that a bump may cause
_CELLS, _SUSPECTS, _BISECTIONS = 8, 6, 9
_SMALLEST_JUMP = 2e-3  # of the samples' spread
_HARMLESS = 0.2  # of a derivative's tolerance
_ONE_BY_ONE = 12  # parameters; more are moved leaf by leaf


def _mover(sampler: Derivatives, reading: Reading) -> str | None:
    """The name of a parameter that moves a reading."""
    slopes = jax.jacfwd(lambda p: reading(sampler.levels[0](p), None))(jnp.asarray(sampler.params))
    moving = np.abs(slopes * _sizes(sampler)).max(axis=0) > 1e-5
    return sampler.layout.entry_names()[np.argmax(moving)] if moving.any() else None


def _sizes(sampler: Derivatives) -> np.ndarray:
    """Each parameter's magnitude. A zero takes that of its leaf, or 1."""
    sizes = np.abs(sampler.params)
    for leaf in sampler.layout.slices():
        sizes[leaf] = np.where(sizes[leaf] > 0, sizes[leaf], sizes[leaf].mean() or 1.0)
    return sizes


def _along(
    at: Traced,
    params: Array,
    direction: Array,
    key: Array,
    batch: Array,
    how: tuple[int, int, bool],
) -> Array:
    level, size, is_reverse_only = how
    values = lambda params: at(params).sample(key, level, batch, size)[0].reshape(-1, size)
    if not is_reverse_only:
        return jnp.stack(jax.jvp(values, (params,), (direction,)))
    found, pull = jax.vjp(values, params)  # whose own derivative is the forward mode
    return jnp.stack([found, *jax.vjp(pull, jnp.zeros_like(found))[1]((direction,))])


def _excess(left: np.ndarray, right: np.ndarray, width: float) -> np.ndarray:
    """The part of a change that neither the slopes at both ends nor a kink between can explain."""
    mismatch = right[0] - left[0] - width * (left[1] + right[1]) / 2
    kink = width * np.abs(right[1] - left[1]) / 2
    return mismatch - np.clip(mismatch, -kink, kink)


class Pilot:
    """Samples and their slopes on fixed noise, anywhere on a line through the parameters."""

    def __init__(self, sampler: Derivatives, key: np.ndarray) -> None:
        base, traits, review = sampler.base, sampler.base.traits(), sampler.base.review()
        self.sampler, self.key, self.size = sampler, fold(key, 2**32 - 1), traits.batching.size()
        levels = range(min(2 if traits.static_level else 5, traits.deepest) + 1)
        self.level = next((n for n in levels if base.cost(n) >= _PILOT_STEPS), levels[-1])
        self.at, still = unseen(sampler.on(self.level).at), np.zeros_like(sampler.params)
        self.settled = review.is_settled()
        self.how = self.level, self.size, sampler.is_reverse_only()

        # A rare event needs more paths before any of them can be seen to jump.
        self.batches = _BATCHES
        while True:
            values = self.on_all(still, 0)[0]
            varied = (values != np.median(values, axis=1, keepdims=True)).sum(axis=1).max()
            if varied >= 100 or self.batches >= _MOST_BATCHES or review.is_certain():
                break
            self.batches *= 4
        if not np.isfinite(values).all():
            raise non_finite(review, ["the value"], self.level)
        self.spread = values.std(axis=1)

    def _is_settled(self, params: np.ndarray) -> bool:
        """It raises for parameters that `build` does not accept."""
        sampler = self.sampler.build(self.sampler.layout.unflatten(jnp.asarray(params)))
        return sampler.review().is_settled()

    def on_batch(self, direction: np.ndarray, position: float, batch: int) -> np.ndarray:
        """(value or slope, entries, paths) at params + position * direction."""
        params = self.sampler.params + position * direction
        found = tuned(_along, "how")(self.at, params, direction, self.key, batch, self.how)
        return np.asarray(found, np.float64)

    def on_all(self, direction: np.ndarray, position: float) -> np.ndarray:
        return np.concatenate(
            [self.on_batch(direction, position, n) for n in range(self.batches)], -1
        )

    def bump(self, direction: np.ndarray) -> np.ndarray | None:
        """The direction, scaled to stay valid, on one side of any barrier, and local."""
        direction = direction * _WIDEST
        for _ in range(16):
            with contextlib.suppress(ValueError):  # beyond what `build` accepts
                ends = (self.sampler.params + s * direction for s in (-1, 1))
                if all(self._is_settled(end) == self.settled for end in ends):
                    low, high = (self.on_batch(direction, s, 0)[0] for s in (-1, 1))
                    move = np.sqrt(((high - low) ** 2).mean(axis=1).sum()) / 2
                    if move <= _MOVE * (np.linalg.norm(self.spread) or np.inf):
                        return direction
            direction = direction / 2
        return None

    def missed(self, direction: np.ndarray) -> np.ndarray:
        """For each entry, the mean derivative along `direction` that is lost to confirmed jumps."""
        nodes, width = np.linspace(-1, 1, _CELLS + 1), 2 / _CELLS
        found = np.array([self.on_all(direction, node) for node in nodes])
        found = np.where(np.isfinite(found).all(axis=(0, 1)), found, 0)  # the run reports the rest
        excess = np.array([_excess(*ends, width) for ends in zip(found, found[1:])])
        rounding = 100 * np.finfo(jnp.result_type(float)).eps * np.abs(found[:, 0]).max(axis=(0, 2))
        floor = np.maximum(_SMALLEST_JUMP * self.spread, rounding) + 1e-300
        ranks = np.abs(excess) / floor[:, None]
        for flat in np.argpartition(-ranks, _SUSPECTS, axis=None)[:_SUSPECTS]:
            cell, entry, path = map(int, np.unravel_index(flat, ranks.shape))
            if self._jumps(direction, nodes[cell], width, entry, path, floor[entry]):
                return excess.sum(axis=0).mean(axis=1) / 2
        return np.zeros(len(floor))

    def _jumps(
        self, direction: np.ndarray, start: float, width: float, entry: int, path: int, floor: float
    ) -> bool:
        batch, lane = divmod(path, self.size)
        at = lambda position: self.on_batch(direction, position, batch)[:, entry, lane]
        left, right = at(start), at(start + width)
        sizes = [abs(_excess(left, right, width))]
        while sizes[-1] > floor and len(sizes) <= _BISECTIONS:
            width /= 2
            middle = at(start + width)
            first, second = abs(_excess(left, middle, width)), abs(_excess(middle, right, width))
            if first >= second:
                right = middle
            else:
                start, left = start + width, middle
            sizes.append(max(first, second))
        return bool(sizes[-1] > floor and sizes[-1] > 0.7 * sizes[-3])

    def directions(self) -> Iterator[tuple[str, np.ndarray]]:
        sizes, layout = _sizes(self.sampler), self.sampler.layout
        if len(sizes) <= _ONE_BY_ONE:
            yield from zip(layout.entry_names(), np.diag(sizes))
            return
        groups = list(zip(layout.names, layout.slices()))
        rng = np.random.default_rng(self.key)
        for name, leaf in groups if len(groups) <= _ONE_BY_ONE else [("params", slice(None))]:
            # Jumps may cancel along one pattern of signs, but hardly along two.
            for signs in (1, rng.choice([-1, 1], len(sizes[leaf]))):
                direction = np.zeros_like(sizes)
                direction[leaf] = signs * sizes[leaf]
                yield name, direction


def refuse_jumps(sampler: Derivatives, key: np.ndarray, tolerance: Any) -> list[np.ndarray | None]:
    """Raise if jumps spoil a first derivative. Otherwise return the bump of each direction.

    `tolerance` is (entries, P). With None, a jump may cost 1% of the spread over a bump.
    """
    sampler.base.review().check_derivatives(functools.partial(_mover, sampler))
    pilot, bumps = Pilot(sampler, key), []
    for name, direction in pilot.directions():
        bumps.append(bump := pilot.bump(direction))
        if bump is None:
            if pilot.spread.any() and np.isfinite(pilot.on_batch(direction, 0, 0)).all():
                bump = direction * _WIDEST * 2.0**-8  # at the edge of what `build` accepts
            else:
                continue
        allowed = pilot.spread / 100
        if tolerance is not None:
            allowed = _HARMLESS * np.linalg.norm(tolerance * bump, axis=1)
        if np.any(np.abs(pilot.missed(bump)) > allowed):
            raise ValueError(
                f"The samples jump when {name} moves, so the payoff or the SDE is discontinuous, "
                "and autodiff would miss the jump's share of the derivative. Use payoffs.digital "
                "for an indicator, payoffs.barrier for a threshold on the path, or a continuous f "
                "such as a call spread."
            )
    return bumps

"""Has a horizon been long enough for the paths to forget their start?

Paths come in pairs. One of each starts where the user said. The other is first *scattered*: pushed
far away by a steady force in its noise, so that it only goes where the SDE could take it. Each then
averages its state over two late windows of time. The start is forgotten if the gap within a pair
in one window says nothing of that in the next, and if the means no longer drift.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._support import books
from jaxmlmc._support.types import PyTree
from jaxmlmc._tracing.calls import of_floats
from jaxmlmc.equations.sde import SDE
from jaxmlmc.paths.problem import Paths
from jaxmlmc.paths.steps import Path, PathState
from jaxmlmc.payoffs.book import Book
from jaxmlmc.payoffs.time_average import TimeAverage
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.long_runs.search import Finding, differ, local_errors, survey

_POLICY = POLICY.long_runs


class Scale(NamedTuple):
    """The centre and the spread of each component, as columns."""

    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, ordinary: np.ndarray, starts: np.ndarray) -> "Scale":
        """A component that settles on one value is judged beside the way that it has come."""
        x, starts = (np.reshape(x, (-1, x.shape[-1])).astype(float) for x in (ordinary, starts))
        centre = np.median(x, axis=1, keepdims=True)
        come = np.abs(starts - centre).max(axis=1, keepdims=True)
        deviations = np.abs(x - centre)
        spread = np.maximum(np.quantile(deviations, 0.7, 1), deviations.mean(axis=1))[:, None]
        rounding = _POLICY.roundings * np.finfo(ordinary.dtype).eps * np.abs(centre)
        spread = np.maximum(spread, np.maximum(_POLICY.least_spread * come, rounding))
        return cls(centre, np.where(spread > 0, spread, 1))

    def is_like(self, other: "Scale") -> bool:
        reach = _POLICY.far * np.minimum(self.spread, other.spread)
        return bool(np.all(np.abs(np.subtract(self, other)) < reach))

    def distances(self, states: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        """The largest gap in any component, in spreads, from other states or from the centre."""
        flat = lambda x: x.reshape(len(self.centre), -1)
        gaps = flat(states) - (self.centre if others is None else flat(others))
        return np.max(np.abs(gaps) / self.spread, axis=0)


def _scores(scale: Scale, x: Array) -> Array:
    """Each component and its square, with tails that are light whatever the SDE's are."""
    score = jnp.arcsinh((x.ravel() - scale.centre[:, 0]) / scale.spread[:, 0])
    return jnp.stack([score, score * score])


class _Ends(NamedTuple):
    x: PyTree
    means: PyTree  # of the scores, in each window


def _read(path: Path, state: PathState) -> _Ends:
    sde = path.paths.sde
    x = state.x + (state.owed if sde.reactions else 0)
    # A long step may end beyond the level of an event, where the SDE itself never goes.
    for event, side in zip(sde.events_at_levels, state.sides):
        x = jnp.where(side * event.height(x) < 0, sde.x0, x)
    return _Ends(x, jnp.stack(state.folds))


class Mixing:
    """The judge of a stationary mean's horizon.

    Args:
        on: gives the user's SDE up to a horizon, with a payoff.
        starts: the user's, one for each pair, along the last axis.
    """

    def __init__(self, on: Callable[..., Paths], starts: np.ndarray, scatters: bool) -> None:
        self.on, self.starts, self.scatters = on, starts, scatters
        self.pairs, self.scale = starts.shape[-1], Scale.of(starts, starts)
        self.is_new = True
        self.scores = of_floats(Partial(_scores, self.scale), starts.shape[:-1])

    def _paths(self, horizon: float) -> Paths:
        scores = self.scores.rebound(*self.scale)
        windows = (TimeAverage(scores, n * horizon / 4, (n + 1) * horizon / 4) for n in (2, 3))
        return self.on(horizon, Book(tuple(windows), ("first", "second")))

    def _pushes(self, paths: Paths, strength: float) -> dict[str, np.ndarray]:
        """A direction in the noise for the second path of each pair, of any size up to the most."""
        rng, wanted = np.random.default_rng(0), paths.requests()
        sizes = strength * np.append(
            np.zeros(self.pairs), np.geomspace(*_POLICY.pushes, self.pairs)
        )
        names = (name for name in ("brownian", "reactions") if name in wanted)
        return {
            name: sizes * rng.standard_normal((*wanted[name].shape, len(sizes))) for name in names
        }

    def _scattered(self, step: float) -> np.ndarray:
        """The last state on each pushed path from which steps of this length can bring it back."""
        paths = self._paths(_POLICY.stride * step)
        sde, pushes = paths.sde, self._pushes(paths, float(self.scatters))
        states, trail = np.concatenate([self.starts] * 2, axis=-1), []
        for number in range(1, 1 + _POLICY.strides):
            states = survey(paths, _POLICY.stride, states, _read, pushes, number)[0].x
            trail.append(states[..., self.pairs :])
        ordinary, found = states[..., : self.pairs], self.starts
        if not np.isfinite(ordinary).all():
            return found
        self.scale = Scale.of(ordinary, self.starts) if self.is_new else self.scale
        self.is_new, states = False, np.concatenate([ordinary, *trail], axis=-1)
        is_fit = _can_return(paths, states, self.scale, step)
        is_fit &= self.scale.distances(states) <= _POLICY.farthest
        for states, fits in zip(trail, is_fit.reshape(-1, self.pairs)[1:]):
            found = np.where(fits, states, found)
        return found if sde.walls is None else np.clip(found.T, sde.walls.lower, sde.walls.upper).T

    def __call__(self, horizon: float, steps: int) -> Finding:
        starts = np.concatenate([self.starts, self._scattered(horizon / steps)], axis=-1)
        for _ in range(2):
            paths, guess = self._paths(horizon), self.scale
            fine, coarse = survey(paths, steps, starts, _read, self._pushes(paths, 0.0))
            ordinary = fine.x[..., : self.pairs]
            if not np.isfinite([ordinary, coarse.x[..., : self.pairs]]).all():
                return Finding(ordinary * np.nan, False)
            self.scale = Scale.of(ordinary, starts)
            if self.scale.is_like(guess):  # and otherwise the scores were blunt
                break
        counts = ~self._are_stranded(paths.sde, fine.x, coarse.x, horizon / steps)[self.pairs :]
        means = np.split(fine.means.astype(float), 2, axis=-1)
        if not np.isfinite(means[1][..., counts]).all():
            return Finding(ordinary * np.nan, False)
        gaps = self.scale.distances(ordinary, coarse.x[..., : self.pairs])
        return Finding(
            ordinary,
            not differ(
                (fine.means - coarse.means)[-1, ..., : self.pairs], _POLICY.weak_error
            ).any(),
            _doubt(paths.sde, horizon, means[0], np.where(counts, means[1] - means[0], 0)),
            {"contracts": bool(np.median(gaps) < _POLICY.together)},
        )

    def _are_stranded(self, sde: SDE, fine: np.ndarray, coarse: np.ndarray, h: float) -> np.ndarray:
        """Which paths only their steps have kept from coming back, as in a fast rotation.

        Another well holds the fine and the coarse path in one place, and a true escape takes both.
        """
        with np.errstate(all="ignore"):
            far, apart = self.scale.distances(fine), self.scale.distances(fine, coarse)
            (errors,), (moves,), _ = local_errors(sde.in_the_mean(), fine, np.array([h]))
            is_inaccurate = np.any(errors > _POLICY.local_error * moves, axis=0)
            is_lost = (far > _POLICY.far) & ~(apart < far / 4) & is_inaccurate
        overflows, coarse_overflows = ~np.isfinite(far), ~np.isfinite(self.scale.distances(coarse))
        excess = coarse_overflows.sum() - overflows.sum()
        is_unstable = excess >= max(2, _POLICY.unstable_share * overflows.sum())
        return np.where(overflows, is_unstable, is_lost)


def _doubt(sde: SDE, horizon: float, means: np.ndarray, gaps: np.ndarray) -> str:
    """The ordinary paths' means and the pairs' gaps are (window, score, component, pair)."""
    first, second = np.sqrt(np.mean(gaps**2, axis=-1))
    # A negative correlation is no memory. A velocity always has one, as the windows share an end.
    remembers = np.mean(gaps[0] * gaps[1], axis=-1) > _POLICY.memory * first * second
    remembers &= second > _POLICY.still
    drifts = differ(means[1] - means[0], _POLICY.still)
    if not (fails := (remembers | drifts).any(axis=0)).any():
        return ""
    worst = int(fails.argmax())
    sign = "was still drifting" if drifts[:, worst].any() else "still showed its start"
    return (
        f"By t = {horizon:.3g}, {_name_of(sde, worst)} {sign}. So the SDE has no stationary law, "
        "or it has wells that the paths do not cross in that time."
    )


def _can_return(paths: Paths, states: np.ndarray, scale: Scale, step: float) -> np.ndarray:
    """Whether each state is fit to start from. The first ones are those of ordinary paths."""
    sde, traits = paths.sde, paths.scheme.traits(paths.sde)
    flat = states.reshape(-1, states.shape[-1])
    with np.errstate(all="ignore"):
        (errors,), (moves,), b = local_errors(sde.in_the_mean(), states, np.array([step]))
        is_steady = traits.is_stable and not traits.stabiliser and sde.reactions is None
        is_accurate = errors <= _POLICY.local_error * np.maximum(moves, scale.spread)
        fits = np.isfinite(moves) & (is_steady | is_accurate)
        if sde.structure != "matrix":  # where the noise fades, only a long step could have gone
            b = b.reshape(flat.shape)
            usual = np.median(b[:, : _POLICY.paths // 2], axis=1, keepdims=True)
            is_noisy = (b == 0) | (b * usual >= usual**2 / _POLICY.farthest)
            trails = is_noisy.reshape(len(b), -1, _POLICY.paths // 2)[:, 1:]
            np.logical_and.accumulate(trails, axis=1, out=trails)  # nor is what follows reachable
            fits &= is_noisy
        if sde.reactions is not None:
            fits &= flat >= np.reshape(sde.reactions.floor, (-1, 1))
    return fits.all(axis=0)


def _name_of(sde: SDE, component: int) -> str:
    if sde.tree is None:
        return f"x[{component}]" if sde.x0.shape else "the state"
    parts = tuple(((f"x{key}",), shape) for key, shape in sde.tree.shapes.items())
    return books.labels(parts, ())[sde.tree.entries()[component]]

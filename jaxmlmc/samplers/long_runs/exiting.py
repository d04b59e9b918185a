"""Has a horizon been long enough for the paths to leave, or to show that they never will?"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc._support.types import PyTree
from jaxmlmc.paths.problem import Paths
from jaxmlmc.paths.steps import Path, PathState
from jaxmlmc.payoffs.endless import Endless
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.long_runs.search import Finding, differ, survey

_POLICY = POLICY.long_runs
_TOO_SOON = (
    "By t = {:.3g} some paths had not left, and the value depends on when they do. So its mean is "
    "infinite, or the exit takes too many steps. For a rare exit, give a finite t1 and use "
    "samplers.tilted."
)
_ENDLESS = "The few paths that leave last make up most of the mean, so it seems to be infinite."


class _Ends(NamedTuple):
    """The paths of one part of a book at the horizon, along the last axis."""

    alive: np.ndarray  # the chance of being inside still
    lived: np.ndarray  # the mean time inside
    value: PyTree
    doubt: PyTree  # see `Endless.doubt`
    x: np.ndarray  # the last state inside

    def agree_with(self, coarse: "_Ends", step: float, horizon: float) -> bool:
        """Whether the steps are short enough to tell how long the paths stay, and what they get."""
        mean, gaps = self.lived.mean(), self.lived - coarse.lived
        least = _POLICY.steps_to_exit * step
        if 0 < mean < least or differ(gaps, _POLICY.weak_error * mean):
            return False
        # If many paths never leave, that mean hides how soon the others do.
        leave_soon = np.sum(self.lived - self.alive * horizon) < least * np.sum(1 - self.alive)
        errors = np.var(self.value - coarse.value, axis=-1)
        return not (leave_soon and np.any(errors > _POLICY.coupled * self.value.var(axis=-1)))

    def typical_states(self) -> np.ndarray:
        """The last states, each as often as its path's share of all the time inside."""
        times = np.cumsum(np.nan_to_num(self.lived), dtype=float)
        return self.x[..., times.searchsorted(np.linspace(0, times[-1], len(times) + 2)[1:-1])]

    def are_settled(self) -> bool:
        return bool(
            np.all(self.doubt.mean(axis=-1) <= _POLICY.exit_doubt * self.value.std(axis=-1))
        )

    def linger(self) -> bool:
        """Whether a batch is likely to have a path that lasts to a much later horizon."""
        return bool(self.alive.sum() > 1 / 2 or _tail_ratio(self.lived) > _POLICY.exponential_tail)

    def have_a_long_tail(self, ratio: float) -> bool:
        """Whether a few paths stay far longer than the rest, and are paid far more."""
        return all(np.any(_tail_ratio(x) > ratio) for x in (self.lived, self.value))


def _tail_ratio(samples: np.ndarray) -> np.ndarray:
    """The largest over one of the next largest. It is near 1 if the tail is exponential."""
    ordered = np.sort(np.abs(samples), axis=-1)
    return ordered[..., -1] / np.where((near := ordered[..., -_POLICY.tail]) > 0, near, np.inf)


def _read(path: Path, state: PathState) -> list[_Ends]:
    sde, found = path.paths.sde, []
    for part, fold in zip(path.paths.payoff.parts(), state.folds):
        assert isinstance(part, Endless)
        value, doubt = part.finish(sde, fold, state.x), part.doubt(sde, fold)
        found.append(_Ends(fold.exit.alive, fold.lived, value.ravel(), doubt.ravel(), fold.x))
    return found


def exiting(
    on: Callable[[float], Paths], starts: np.ndarray, horizon: float, steps: int
) -> Finding:
    """The judge of an exit's horizon. `on` gives the user's problem up to any.

    It follows the paths for half the horizon, so that the run has a margin.
    """
    batch = functools.partial(survey, on(horizon / 2), steps // 2, starts, _read, {})
    parts, coarse = batch(0)
    agree = lambda part, other: part.agree_with(other, horizon / steps, horizon / 2)
    states = np.concatenate([part.typical_states() for part in parts], axis=-1)
    found = Finding(states, all(map(agree, parts, coarse)))
    # A tail may look endless only because few paths have reached its end.
    for number in range(1, 1 + _POLICY.tail_batches):
        if not (found.has_short_steps and all(part.are_settled() for part in parts)):
            return found._replace(doubt=_TOO_SOON.format(horizon / 2))
        if not any(part.have_a_long_tail(_POLICY.exponential_tail) for part in parts):
            break
        parts = jax.tree.map(lambda *both: np.concatenate(both, axis=-1), parts, batch(number)[0])
    # The ratio is that number to the power 1 / alpha, for a tail that falls like t^-alpha.
    if any(part.have_a_long_tail(_POLICY.tail) for part in parts):
        return found._replace(doubt=_ENDLESS, is_final=True)
    return found._replace(choices={"lingers": any(part.linger() for part in parts)})

"""Has a horizon been long enough for the paths to leave, or to show that they never will?"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxmlmc._support.types import PyTree
from jaxmlmc.paths.problem import Paths
from jaxmlmc.paths.steps import Path, PathState
from jaxmlmc.payoffs.endless import Endless
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.long_runs.search import Finding, survey

_POLICY = POLICY.long_runs


def _read(path: Path, state: PathState) -> PyTree:
    """For each part of a book: the time inside, the value and its doubt, and the last state."""
    sde, found = path.paths.sde, []
    for part, fold in zip(path.paths.payoff.parts(), state.folds):
        assert isinstance(part, Endless)
        value, doubt = part.finish(sde, fold, state.x), part.doubt(sde, fold)
        found.append((fold.lived, jnp.ravel(value), jnp.ravel(doubt), fold.x))
    return found


def exiting(
    on: Callable[[float], Paths], starts: np.ndarray, horizon: float, steps: int
) -> Finding:
    """The judge of an exit's horizon. `on` gives the user's problem up to any.

    It follows the paths for half the horizon, so that the run has a margin.
    """
    paths = on(horizon / 2)
    fine, coarse = survey(paths, steps // 2, starts, _read, {})
    has_short_steps, is_enough, lingers = True, True, False
    for (lived, value, doubt, _), (coarse_lived, *_) in zip(fine, coarse):
        gaps, mean = lived - coarse_lived, lived.mean()
        error = _POLICY.errors * gaps.std() / len(gaps) ** 0.5
        agree = abs(gaps.mean()) <= _POLICY.weak_error * mean + error
        has_short_steps &= agree and (mean == 0 or mean >= _POLICY.steps_to_exit * horizon / steps)
        is_enough &= np.all(doubt.mean(axis=-1) <= _POLICY.exit_doubt * value.std(axis=-1))
        # An exponential tail ends soon after its last few paths, and no other does.
        last, near_last = np.sort(lived)[[-1, -_POLICY.tail]]
        lingers |= last > min(_POLICY.tail_ratio * near_last, 0.99 * horizon / 2)
    message = (
        f"By t = {horizon / 2:.3g}, some paths had neither left nor moved away. So the exit takes "
        "too many steps, or never comes. For an exit over a high barrier, give a finite t1 and use "
        "samplers.tilted."
    )
    states = np.concatenate([part[-1] for part in fine], axis=-1)
    choices = {"lingers": bool(lingers)}
    return Finding(states, bool(has_short_steps), "" if is_enough else message, choices)

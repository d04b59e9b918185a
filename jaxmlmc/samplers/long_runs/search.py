"""The search for a first horizon that is long enough, on steps that are short enough.

Nothing is known of the SDE's units. So the search begins with the longest step that is accurate at
the start, and doubles the horizon from there. At each it takes a batch of fine and coarse paths,
and a `Judge` says what they show.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend import map_over_paths
from jaxmlmc._backend.compiling import tuned_jit
from jaxmlmc._support.progress import Progress
from jaxmlmc._support.types import Function, Index, PyTree, Words
from jaxmlmc.equations.jumps import MAX_JUMPS
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise.draws import FEW_ROUNDS
from jaxmlmc.noise.sources import Draws, Pseudorandom, StartingFrom, Wrapper
from jaxmlmc.paths import loop
from jaxmlmc.paths.coupling import Pair
from jaxmlmc.paths.problem import Paths
from jaxmlmc.paths.steps import Path
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.protocol import Changes
from jaxmlmc.schemes.euler import euler

_POLICY = POLICY.long_runs
_LADDER = 2.0 ** np.arange(-48, 49)  # the steps that are tried at the start


class Finding(NamedTuple):
    """What a batch of paths shows about its horizon and its steps."""

    states: np.ndarray  # some that they visited, along the last axis
    has_short_steps: bool  # whether the fine and the coarse paths agree
    doubt: str = ""  # why the horizon is too short, if it is
    choices: Changes | None = None  # that the hierarchy should know of
    is_final: bool = False  # whether no longer horizon would remove the doubt


Judge = Callable[[float, int], Finding]  # of a horizon, and the coarse steps up to it


def differ(gaps: np.ndarray, allowed: float) -> np.ndarray:
    """Whether the mean along the last axis is surely larger than is allowed."""
    error = gaps.std(axis=-1) / gaps.shape[-1] ** 0.5
    return np.abs(gaps.mean(axis=-1)) > allowed + _POLICY.errors * error


@dataclass(frozen=True)
class _Pushed(Wrapper):
    """A source that adds a constant of each path's own to some of its normals."""

    pushes: Draws

    def sample(
        self, state: PyTree, index: Index, steps: int, counter: Index | None = None
    ) -> tuple[PyTree, Draws]:
        state, found = self.source.sample(state, index, steps, counter)
        return state, found | {name: found[name] + push for name, push in self.pushes.items()}


def _surveyed(
    paths: Paths, key: Words, split: Array, starts: Array, pushes: Draws, read: Function
) -> Pair:
    size, path = starts.shape[-1], Path(paths.replace(sde=paths.sde.replace(start=None)))
    source = Pseudorandom(key, paths.requests(), size, rounds=FEW_ROUNDS)
    batch = loop.Batch(size, split, 2, paths.mesh.steps)
    ends = loop.walk(path, _Pushed(StartingFrom(source, starts), pushes), batch)
    return map_over_paths(size, lambda pair: pair.mapped(lambda x: read(path, x)), ends.pair)


def survey(
    paths: Paths, split: int, starts: np.ndarray, read: Function, pushes: PyTree, number: int = 0
) -> tuple[PyTree, PyTree]:
    """`read(path, state)` at the end of a batch of fine paths, and of their coarse ones.

    Each `number` has its own noise, which is the same in every run.
    """
    key = np.array([number, 2**32 - 7], np.uint32)
    found = tuned_jit(_surveyed, "read")(
        paths, key, np.array(split, np.int32), starts, pushes, read
    )
    found = jax.tree.map(np.asarray, found)
    return found.fine[0], found.coarse[0]


def _local_errors(sde: SDE, states: Array, lengths: Array) -> tuple[Array, Array, Array]:
    normals = np.random.default_rng(0).standard_normal((2, *sde.noise_shape, states.shape[-1]))

    def one(x: Array, normals: PyTree, h: Array) -> tuple[Array, Array]:
        first, second = (jnp.sqrt(h / 2) * sde.correlation.mix(z) for z in normals)
        whole = euler(sde, 0.0, x, h, first + second)
        halves = euler(sde, 0.0, euler(sde, 0.0, x, h / 2, first), h / 2, second)
        return jnp.abs(halves - whole).ravel(), jnp.abs(whole - x).ravel()

    errors, moves = jax.vmap(lambda h: jax.vmap(one, (-1, -1, None), -1)(states, normals, h))(
        lengths
    )
    return errors, moves, jax.vmap(lambda x: sde.b(0.0, x), -1, -1)(states)


def local_errors(sde: SDE, states: np.ndarray, lengths: np.ndarray) -> list[np.ndarray]:
    """What halving one Euler step changes beyond rounding, how far it moves, and the diffusion.

    The first two are (lengths, components, states).
    """
    errors, *others = map(np.asarray, tuned_jit(_local_errors)(sde, states, lengths))
    rounding = 4 * np.finfo(errors.dtype).eps * np.abs(states).reshape(errors.shape[1:])
    return [np.maximum(errors - rounding, 0), *others]


def _longest_step(sde: SDE, states: np.ndarray) -> float:
    """The longest step whose error is small beside its move, or beside the spread of the states."""
    states = states[..., :: -(-states.shape[-1] // _POLICY.local_states)]
    with np.errstate(all="ignore"):
        errors, moves, _ = local_errors(sde, states, _LADDER)
        typical = lambda x: np.quantile(np.nan_to_num(x, nan=np.inf), _POLICY.typical, axis=-1)
        scale = np.maximum(typical(moves), states.reshape(errors.shape[1:]).std(axis=-1) / 4)
        is_accurate = (typical(errors) <= _POLICY.local_error * scale) | (scale == 0)
    fails = ~is_accurate.all(axis=1)
    return float(_LADDER[max(fails.argmax() - 1, 0)]) if fails.any() else np.inf


def first_horizon(
    paths: Paths, starts: np.ndarray, judge: Judge, *, has_exact_steps: bool
) -> Changes:
    """The choices "horizon" and "steps", with the judge's own, or with a "doubt" if none will do.

    Args:
        paths: the problem on any horizon, which tells the cost of a step.
        has_exact_steps: whether only the judge is to limit the length of a step.
    """
    sde, bar, steps = paths.sde.in_the_mean(), Progress.current(), _POLICY.first_steps
    longest = lambda states: np.inf if has_exact_steps else _longest_step(sde, states)
    most = min(_POLICY.most_steps, _POLICY.most_operations / max(paths.operations(), sde.x0.size))
    shortest = 0.0 if sde.breaks is None else 2 * float(sde.breaks.max())
    jumps = 0.0 if sde.jumps is None else float(sde.jumps.candidates)
    first = min(longest(starts), 1 / jumps if jumps else np.inf)
    horizon = max(shortest, steps * first if first < np.inf else 1.0)
    fallback: Changes = {}  # the first that had good steps
    doubt, refinements = "No steps were found that are short enough for the SDE.", 0
    for _ in range(_POLICY.tries):
        if steps > most or 4 * horizon * jumps > MAX_JUMPS or not bar.seconds_left:
            break
        bar.update(steps, 0, "choosing the horizon")
        found, now = judge(horizon, steps), {"horizon": horizon, "steps": steps}
        is_finite = np.isfinite(found.states).all()
        room = longest(found.states) * steps / horizon if is_finite else 0.0
        if found.has_short_steps and room >= 1:
            if not found.doubt:
                return now | (found.choices or {})
            fallback, doubt = fallback or now, found.doubt
            if found.is_final:
                break
            horizon, steps, refinements = 2 * horizon, steps * (2 if room < 2 else 1), 0
        elif not fallback and horizon >= 4 * shortest:
            horizon /= 4
        elif is_finite or refinements < _POLICY.refinements:
            steps, refinements = 2 * steps, refinements + 1
        else:
            doubt = (
                f"By t = {horizon:.3g} some paths overflow or become NaN, on any steps. So the SDE "
                "has no stationary law, or leaves the domain of its functions."
            )
            break
    return (fallback or {"horizon": horizon, "steps": _POLICY.first_steps}) | {"doubt": doubt}

"""The adaptive hierarchy as a sampler."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc._backend import threefry
from jaxmlmc._backend.compiling import in_background, tuned_jit
from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import ArrayLike, Index, Key, PyTree, Words
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise.keys import fold, to_words
from jaxmlmc.paths.problem import Paths, checked_paths
from jaxmlmc.paths.steps import outline
from jaxmlmc.payoffs.european import European
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.payoffs.stopped import Stopped
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.adaptive import mesh
from jaxmlmc.samplers.adaptive.batches import refined_paths
from jaxmlmc.samplers.adaptive.boundary import Slope
from jaxmlmc.samplers.adaptive.refinement import STUCK, Criteria, Problem, Refined
from jaxmlmc.samplers.adaptive.restarts import fit_slopes, level_slopes
from jaxmlmc.samplers.adaptive.sweep import Store, detailed_sweep
from jaxmlmc.samplers.kernel import NOT_PURE
from jaxmlmc.samplers.paths import batching_of
from jaxmlmc.samplers.protocol import (
    MAX_LEVEL,
    Level,
    Missed,
    Sampler,
    Sums,
    Traits,
    pivot_and_powers,
)
from jaxmlmc.samplers.time_resolution.grid import mesh_of
from jaxmlmc.samplers.time_resolution.levels import resolution_of
from jaxmlmc.samplers.uniform import Uniform
from jaxmlmc.schemes.euler import euler

_POLICY = POLICY.adaptive
_MAX_DUAL_FLOATS = 2**13  # beyond which one step takes milliseconds
_MIN_STEP = 2.0**-48  # of t1; float64 times resolve little less


class Constants(NamedTuple):
    """The paper's C_R and C_S, and the exponents of (24)."""

    c_refine: float
    c_stop: float
    low_exponent: float
    high_exponent: float


class Pilot(NamedTuple):
    """What one run on the initial mesh tells about the problem's scales."""

    slopes: tuple[Slope, ...]
    spread: float  # the payoff's standard deviation
    tol0: float  # a first tolerance at which refinement just begins
    steps: float  # the mean number up to the exit

    @property
    def unit(self) -> float:
        """The error that counts as 1 in (24), so that the bounds do not depend on units."""
        return self.spread / _POLICY.units


class Adaptive(Sampler, Level):
    """Level l meets the tolerance tol0 / 2^l of (7), given the mean step counts in (33)."""

    paths: Paths
    shape: tuple[int, ...]  # of one path's value
    constants: Constants
    halvings: int
    max_steps: int
    key: Words  # of the pilot runs
    tol0: float | None  # None takes the pilot's
    pilot: Pilot | None = None
    mean_steps: dict[int, float] | None = None
    reporting: bool = False  # append each path's error estimate and steps to its value
    graded: np.ndarray | None = None  # the initial mesh, if it is not uniform

    host_only = ("pilot", "mean_steps", "graded")

    def spec(self) -> Spec:
        names = "constants", "halvings", "max_steps", "key", "tol0"
        return self.paths.spec() | {"kind": "adaptive"} | {x: getattr(self, x) for x in names}

    @property
    def entries(self) -> int:
        return math.prod(self.shape)

    @property
    def times(self) -> np.ndarray:
        """The initial mesh."""
        return self.paths.mesh.points() if self.graded is None else self.graded

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    def graded_for(self, time_tol: float) -> "Adaptive":
        """The sampler with its initial mesh halved towards knots and pulses, which duals miss."""
        with jax.enable_x64(True):
            share = time_tol / self.survey().spread / 2
            most = min(self.steps + _POLICY.graded_steps, self.max_steps)
            times = resolution_of(self.paths).graded(self.times, share, most)
        return self if len(times) == len(self.times) else self.replace(graded=times, pilot=None)

    def _problem(self, slopes: tuple[Slope, ...], criteria: Criteria) -> Problem:
        times = np.resize(self.times, self.paths.mesh.steps + _POLICY.graded_steps + 1)
        padded = Criteria(*(np.resize(x, MAX_LEVEL + 1) for x in criteria))
        limits = len(criteria.stop) - 1, self.max_steps, _MIN_STEP * float(self.paths.sde.t1)
        return Problem(self.paths, slopes, times, self.steps, padded, *limits)

    def pilot_paths(self, problem: Problem, key: Words, count: int) -> Refined:
        return refined_paths(problem, _keys(key, range(count)), self.entries)[0]

    def _unrefined(self) -> tuple[tuple[Slope, ...], Refined]:
        """The slopes, and pilot paths on the initial mesh. Their code compiles side by side."""
        anything, key = Criteria(*np.c_[[np.inf, np.inf, 0, 0, np.inf]]), fold(self.key, 1)
        with jax.enable_x64(True):
            fitted = in_background(fit_slopes, self.paths, fold(self.key, 0))
        self.pilot_paths(self._problem(level_slopes(self.paths, self.entries), anything), key, 1)
        slopes = fitted.result()
        return slopes, self.pilot_paths(self._problem(slopes, anything), key, _POLICY.pilot_paths)

    def survey(self) -> Pilot:
        if self.pilot is None:
            slopes, paths = self._unrefined()
            values = np.nan_to_num(paths.fine[:, : self.entries], posinf=0, neginf=0)
            spread = float(values.std(axis=0).max())
            if not _POLICY.constant * np.abs(values).max() < spread < math.inf:
                spread = float(np.abs(values).max()) or 1.0
            pilot = Pilot(slopes, spread, 0.0, float(paths.cost.mean()))
            error = np.clip(paths.size.mean(), pilot.unit / self.steps, 4 * spread)
            self.pilot = pilot._replace(tol0=2 * float(error) / self.constants.c_stop)
        return self.pilot

    def tolerance(self, level: Index) -> ArrayLike:
        """TOL_l of (7)."""
        return (self.tol0 or self.survey().tol0) / 2.0**level

    def problem(self, mean_steps: list[float]) -> Problem:
        """The problem of a hierarchy with as many levels as `mean_steps` has."""
        pilot, constants, t1 = self.survey(), self.constants, float(self.paths.sde.t1)
        tol = self.tolerance(np.arange(len(mean_steps)))
        relative = np.minimum(tol / pilot.unit, 0.5)
        twice = _POLICY.twice if self.halvings == 2 else np.inf
        criteria = Criteria(
            constants.c_stop * tol / mean_steps,
            constants.c_refine * tol / mean_steps,
            pilot.unit / t1**2 * relative**constants.low_exponent,
            _POLICY.units * pilot.spread / t1**2 * relative**-constants.high_exponent,
            twice * constants.c_stop * tol / mean_steps,
        )
        return self._problem(pilot.slopes, criteria)

    def refined(self, key: Words, level: int, numbers: range) -> tuple[Refined, Store]:
        """The paths of these numbers."""
        problem = self.problem(self.steps_up_to(level))
        return refined_paths(problem, _keys(key, numbers), self.entries)

    def details(self, steps: mesh.Steps, count: int) -> PyTree:
        """One more sweep of a mesh, which keeps the duals. In NumPy."""
        rows = 1 + max(256, 1 << count.bit_length())  # few sizes, so few compilations
        steps = mesh.Steps(*(np.asarray(column)[:rows] for column in steps))
        with jax.enable_x64(True):
            given = self.paths, self.survey().slopes, steps
            return jax.device_get(tuned_jit(detailed_sweep, "entries")(*given, count, self.entries))

    def steps_up_to(self, level: int) -> list[float]:
        """The mean step counts of (33). Each is fixed once, by a pilot run, and never changes."""
        if self.mean_steps is None:
            self.mean_steps = {}
        for n in range(len(self.mean_steps), level + 1):
            known = [self.mean_steps[below] for below in range(n)]
            guess = _POLICY.step_growth * known[-1] if known else float(self.steps)
            paths = self.pilot_paths(
                self.problem([*known, guess]), fold(self.key, 2 + n), _POLICY.counting_paths
            )
            # The count grows like the root of the guess, so this is near its fixed point.
            measured = max(1.0, paths.fine[:, -1].mean())
            self.mean_steps[n] = float(np.clip(measured**2 / guess, measured / 2, 2 * measured))
        return [self.mean_steps[n] for n in range(level + 1)]

    def run(self, key: Words, level: int, batches: range, size: int) -> Sums:
        paths, _ = self.refined(key, level, range(batches.start * size, batches.stop * size))
        return self.sums_of(paths, size)

    def sums_of(self, paths: Refined, size: int) -> Sums:
        """The power sums of some whole batches of paths."""
        fine, coarse = (x[:, : math.prod(self.traits().shape)] for x in (paths.fine, paths.coarse))
        pivot, powers = pivot_and_powers(fine.T, coarse.T)
        with np.errstate(invalid="ignore", over="ignore"):
            sums = powers.reshape(4, *pivot.shape, -1, size).sum(axis=-2)
        counts = (int(x.sum()) for x in (paths.cost, paths.status == STUCK, paths.grazed))
        return Sums(pivot, sums, len(fine) // size, len(fine), *counts)

    def cost(self, level: int) -> float:
        """An estimate. Results count the steps really taken."""
        return _POLICY.sweeps * self.steps_up_to(level)[-1]

    def traits(self) -> Traits:
        shape = (2 * self.entries + 1,) if self.reporting else self.shape
        batching = batching_of(self.paths, shape)
        batching = batching._replace(
            usual=_POLICY.batch_sizes[0],
            largest=min(batching.largest, _POLICY.batch_sizes[1]),
            work=_POLICY.steps_per_call
            / (self.entries * self.paths.sde.x0.size**2 * batching.slowness),
            overhead=self.steps,
        )
        return Traits(shape, batching, always_x64=True)

    def on(self, level: int) -> Level:
        return self

    def uniform(self) -> Uniform:
        return Uniform(self.shape, self.paths, "fast", (), 2)

    def missed(self, level: int) -> Missed:
        """The hitting errors already refine around exits, so those are left out."""
        times = functools.cache(lambda: self._typical_mesh(level))
        with jax.enable_x64(True):
            return resolution_of(self.paths).missed(lambda t: mesh_of(times())(t), exits=False)

    def _typical_mesh(self, level: int) -> np.ndarray:
        """The times of a pilot path up to its exit. Of a few, it is the one that goes furthest."""
        furthest = np.zeros(1)
        for n in range(_POLICY.scanned_paths):
            path, store = self.refined(fold(self.key, 2**31 + n), level, range(1))
            used = int(path.fine[0, -1])
            ends = np.add(np.asarray(store.mesh.t), np.asarray(store.mesh.dt))[:used]
            furthest = max(furthest, np.append(0, ends), key=np.max)
            if used == path.count[0]:
                break
        return furthest


def _keys(key: Words, numbers: range) -> np.ndarray:
    """One for each path, (paths, 2)."""
    high, low = np.divmod(np.arange(numbers.start, numbers.stop), 2**32)
    return np.stack(threefry(key, high.astype(np.uint32), low.astype(np.uint32)), axis=1)


def _in_standard_form(payoff: TracedPayoff, sde: SDE) -> European | Stopped:
    """The contract as one of the two for which the paper gives duals, whoever wrote it."""
    if (f := payoff.final_function()) is not None:
        return European(f)
    traits = payoff.traits()
    if traits.reads != "exit" or traits.exit_value is None:
        raise ValueError(
            "adaptive stepping needs payoffs.european or payoffs.stopped, or a payoff of your own "
            'that reads "final" or "exit": the duals are derivatives of a function of the final or '
            "the stopped state. Use samplers.uniform for other payoffs."
        )
    barriers, g = payoff.barriers(), traits.exit_value
    return Stopped(barriers, g, "probability", sde.clock, underlying=payoff.underlying)


@entry_point
def adaptive(
    sde: SDE,
    payoff: Payoff,
    *,
    steps: int = 4,
    tol0: float | None = None,
    c_refine: float = 2.0,
    c_stop: float = 5.0,
    low_exponent: float = 1 / 9,
    high_exponent: float = 4.0,
    halvings: int = 2,
    max_steps: int = 65536,
    pilot_key: Key | None = None,
) -> Sampler:
    """Euler paths on meshes that each path refines where its duals show the error to be.

    The duals are the derivatives of a path's value in its state, at each time. Level l has a bias
    of about `tol0 / 2**l`, so alpha is 1, and beta and gamma are about 1. It takes
    `payoffs.european`, `payoffs.stopped` (whose `method` it does not use), and your own payoffs
    that read "final" or "exit". It always steps in float64. Equation numbers are those of Hoel, von
    Schwerin, Szepessy and Tempone.

    Args:
        sde, payoff: the problem.
        steps: of the initial uniform mesh.
        tol0: level 0's tolerance. By default, that at which the initial mesh begins to refine.
        c_refine, c_stop: C_R of (34) and C_S of (33).
        low_exponent, high_exponent: those of the bounds (24) on the error density.
        halvings: the most that one step gets between sweeps. 1 is Algorithm 2.3 to the letter; 2
            saves over a quarter of the work near a boundary.
        max_steps: in one mesh, at most 2^20. A run in which a mesh needs more has not converged.
        pilot_key: for the pilot runs, which shape the meshes but add no samples. The default is
            `jax.random.key(0)`, so that one sampler always means one hierarchy.

    Returns:
        A sampler, for `estimate` and `diagnose`.

    Raises:
        ValueError: for another payoff, jumps, a random start, or duals that would be too large.
        TypeError: under `jit`, `vmap` or `grad`.
    """
    paths = checked_paths(sde, payoff, euler, steps, False)
    paths = paths.replace(payoff=_in_standard_form(paths.payoff, paths.sde))
    if paths.sde.may_jump or paths.sde.walls or paths.sde.start:
        raise ValueError(
            "adaptive stepping takes neither jumps nor a random start, and no events or walls. Use "
            "samplers.auto."
        )
    if checks.is_traced(paths):
        raise TypeError(NOT_PURE)
    shape, is_complex = outline(paths)
    if is_complex:
        raise ValueError("adaptive stepping needs a real payoff: stack its two parts")
    if (floats := math.prod(shape) * paths.sde.x0.size**3) > _MAX_DUAL_FLOATS:
        raise ValueError(
            f"the third dual would have entries * d^3 = {floats:,} numbers, above the limit of "
            f"{_MAX_DUAL_FLOATS:,}. Use samplers.uniform."
        )
    given = c_refine, c_stop, low_exponent, high_exponent
    constants = Constants(*map(checks.positive, Constants._fields, given))
    if not c_refine <= c_stop or low_exponent >= 1:
        raise ValueError(f"need c_refine <= c_stop and low_exponent < 1, got {constants}")
    with jax.enable_x64(True):
        jax.tree.leaves(paths)  # traces the functions in the precision that the sweeps use
    return Adaptive(
        paths,
        shape,
        constants,
        checks.integer("halvings", halvings, 1, 2),
        checks.integer("max_steps", max_steps, paths.mesh.steps, mesh.MAX_STEPS),
        np.zeros(2, np.uint32) if pilot_key is None else to_words(pilot_key),
        None if tol0 is None else checks.positive("tol0", tol0),
    )

"""The estimate on adaptive meshes, after Hoel, von Schwerin, Szepessy and Tempone."""

import itertools
from typing import Any

import jax
import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.progress import Progress, with_progress
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import Executor, Key, Words
from jaxmlmc.equations.sde import SDE
from jaxmlmc.estimators.deadline import Deadline
from jaxmlmc.estimators.rounds import Goal, Rounds, finest_level
from jaxmlmc.estimators.tightening import tightened
from jaxmlmc.estimators.tolerances import Tolerance
from jaxmlmc.noise.keys import fold
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.results.path import AdaptivePath
from jaxmlmc.results.result import Result, shaped
from jaxmlmc.results.status import Verdict
from jaxmlmc.runtime.execution import check_executor
from jaxmlmc.runtime.run import concrete_key
from jaxmlmc.samplers.adaptive.refinement import STUCK
from jaxmlmc.samplers.adaptive.sampler import Adaptive, adaptive


def _hierarchy(
    sde: SDE, payoff: Payoff, key: Key, options: dict[str, Any]
) -> tuple[Adaptive, Words]:
    sampler = adaptive(sde, payoff, **options)
    assert isinstance(sampler, Adaptive)
    return sampler, concrete_key(sampler, key)


@entry_point
def estimate_adaptive(
    sde: SDE,
    payoff: Payoff,
    *,
    key: Key,
    tol: float | None = None,
    rtol: float | None = None,
    max_time: float | None = None,
    multilevel: bool = True,
    reuse: bool = True,
    c_confidence: float = 1.65,
    max_growth: float = 10.0,
    statistical_share: float = 0.5,
    time_share: float = 0.25,
    initial_samples: int | None = None,
    max_cost: float = 1e10,
    progress: bool | None = None,
    executor: Executor | None = None,
    safeguards: bool = True,
    **options: Any,
) -> Result:
    """The expectation with `|error| <= tol` at high probability, on adaptive meshes.

    The cost is O((log(tol) / tol)^2) in Euler steps, counted over all sweeps and all rounds. If
    the duals or the corrections show more bias than the tolerance leaves room for, the time
    tolerance is halved and the round repeated.

    Args:
        sde, payoff: the problem, as in `samplers.adaptive`.
        key: a JAX key.
        tol: the error that is allowed, in every entry.
        rtol: the same, as a share of the smallest entry. With both, the larger error is allowed.
        max_time: in seconds, compilation included. With it or with `rtol`, the algorithm is run at
            ever tighter tolerances, and the last run to finish gives the answer.
        multilevel: False gives the single-level algorithm, whose cost is O(tol^-3). It has no
            corrections, so it cannot see the bias that a kink or a jump in the payoff adds.
        reuse: once the mean step counts have settled, keep the samples and add to them where the
            measured variances and costs ask for it. False is the paper to the letter: every round
            starts afresh, with the counts of (27) and (31).
        c_confidence: C_C of (30); 1.65 is the two-sided 90% quantile.
        max_growth: MCH of (31).
        statistical_share, time_share: TOL_S / TOL and TOL_T / TOL.
        initial_samples: the first M_0. The default is (28): 8 standard deviations / tol.
        max_cost, progress, executor, safeguards: as in `estimate`.
        options: those of `samplers.adaptive`.

    Returns:
        A `Result`. The method is Algorithm 2.1 of Hoel, von Schwerin, Szepessy and Tempone, whose
        equation numbers these are.

    Raises:
        ValueError: if `samplers.adaptive` refuses the problem, or if the first round would exceed
            `max_cost`.
        TypeError: if there is neither `tol` nor `rtol`.
    """
    deadline = Deadline(max_time)
    tolerance = Tolerance.of_numbers(tol, rtol)
    multilevel = checks.choice("multilevel", multilevel, (False, True))
    time_share = checks.positive("time_share", time_share)
    statistical_share = checks.positive("statistical_share", statistical_share)
    if statistical_share + time_share > 1 or checks.positive("max_growth", max_growth) < 2:
        raise ValueError("need statistical_share + time_share <= 1 and max_growth >= 2")
    c_confidence = checks.positive("c_confidence", c_confidence)
    max_cost = checks.positive("max_cost", max_cost, allow_infinite=True)
    if initial_samples is not None:
        initial_samples = checks.integer("initial_samples", initial_samples, 2)
    check_executor(executor)
    safeguards = checks.choice("safeguards", safeguards, (False, True))

    limits = max_growth, max_cost, safeguards, tolerance.asked(), deadline
    runs = itertools.count()

    def solve(tol: float, spent: float) -> Result | Verdict:
        sampling_tol, time_tol = statistical_share * tol, time_share * tol
        goal = Goal(tol, (sampling_tol / c_confidence) ** 2, tol - sampling_tol, *limits, spent)
        own = fold(words, 2**31 + number) if (number := next(runs)) else words
        rounds = Rounds(base.graded_for(time_tol), own, goal, time_tol, multilevel, executor, bar)
        return rounds.run(initial_samples, reuse)

    with Progress(progress) as bar:
        base, words = _hierarchy(sde, payoff, key, options)
        result = tightened(solve, tolerance, deadline, base.survey().spread)
    if not result.converged:
        checks.warn(f"The estimate did not converge. {result.message}")
    return result


@entry_point
@with_progress
def adaptive_path(
    sde: SDE, payoff: Payoff, *, key: Key, tol: float, **options: Any
) -> AdaptivePath:
    """One path on the finest mesh that `estimate_adaptive` would use, with its duals.

    Args:
        sde, payoff, key, tol: as in `estimate_adaptive`.
        options: those of `samplers.adaptive`.

    Returns:
        An `AdaptivePath`.

    Raises:
        ValueError: if `samplers.adaptive` refuses the problem.

    Example:
        `jm.adaptive_path(sde, payoff, key=key, tol=0.05).plot()`
    """
    time_tol = checks.positive("tol", tol) / 4
    base, words = _hierarchy(sde, payoff, key, options)
    sampler = base.graded_for(time_tol)
    finest = finest_level(sampler, time_tol)
    sampler = sampler.replace(tol0=time_tol * 2**finest)
    path, store = sampler.refined(words, finest, range(1))
    if path.status[0] == STUCK:
        checks.warn(
            "This mesh reached its limit before meeting the tolerance. Raise max_steps or tol."
        )
    swept, (mesh, walk, errors) = sampler.details(store.mesh, int(path.count[0]))
    n, shape, sde = int(swept.used), sampler.shape, sampler.paths.sde
    density, duals = errors.detail
    first, second, third = (
        dual[:n].reshape(n, *shape, *sde.x0.shape * order) for order, dual in enumerate(duals, 1)
    )
    times = np.append(mesh.t[: path.count[0]], sde.t1)[: n + 1]
    drawn = sampler.paths.payoff.barriers() if payoff.underlying is None else ()
    return AdaptivePath(
        times=sde.on_its_clock().t0 + times,
        states=np.concatenate([walk.x[:n], [swept.x]]),
        increments=mesh.dw[:n],
        duals=(first, second, third),
        density=density[:n].reshape(n, *shape),
        hitting=errors.hitting[:n],
        value=shaped(swept.value, shape),
        _boundaries=tuple(np.asarray(jax.vmap(boundary.given)(times)) for boundary in drawn),
    )

"""Quantiles, and the means beyond them."""

import os

import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike, Executor, Key, PyTree
from jaxmlmc.equations.sde import SDE
from jaxmlmc.estimators.distributions.brackets import Brackets
from jaxmlmc.estimators.distributions.family import Family
from jaxmlmc.estimators.distributions.stages import Answer, Stages, checked_points, in_stages
from jaxmlmc.estimators.options import DEFAULT_MAX_COST, DEFAULT_MAX_LEVEL
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.policy import POLICY
from jaxmlmc.results.result import Result, Subject

_POLICY = POLICY.distributions
_LEAST_TAIL = 1e-6  # beyond which the pilot could not bracket a quantile


def _checked_chances(q: ArrayLike) -> np.ndarray:
    q = checked_points("q", q)
    if not np.all((q > 0) & (q < 1)):
        raise ValueError(f"q must lie strictly between 0 and 1, as 0.99 does for 99%; got {q}")
    if np.minimum(q, 1 - q).min() < 0.99 * _LEAST_TAIL:
        raise ValueError(
            f"q must be at least {_LEAST_TAIL:g} from 0 and 1, got {q}. Further out, estimate the "
            "chances of a few levels with samplers.tilted."
        )
    return q


@entry_point
def quantile(
    sde: SDE,
    payoff: Payoff,
    q: ArrayLike,
    *,
    key: Key,
    tol: PyTree = None,
    rtol: PyTree = None,
    max_time: float | None = None,
    max_level: int = DEFAULT_MAX_LEVEL,
    max_cost: float = DEFAULT_MAX_COST,
    progress: bool | None = None,
    executor: Executor | None = None,
    safeguards: bool = True,
    resume: Result | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """The least x with P[value <= x] >= q, for the payoff's value on a path.

    A knocked-out path has the value 0. An atom at the quantile gives the atom.

    Args:
        sde, payoff: the problem. The payoff gives a number or an array on each path.
        q: a chance, or an array of up to 256, each at least 1e-6 from 0 and 1.
        tol, rtol: the error that is allowed, in the answer's units and as a share of it.
        key, max_time, max_level, max_cost, progress, executor, safeguards: as in `estimate`.
        resume, checkpoint: likewise.

    Returns:
        A `Result` whose value has the axes of `q`, and then those of the payoff.

    Raises:
        ValueError: if `q` is out of range, or the payoff is a book.

    Example:
        `jm.quantile(sde, loss, 0.99, key=key, tol=0.05)` is a value at risk.
    """
    q = _checked_chances(q)

    def solve(stages: Stages) -> Result:
        brackets = Brackets(stages.contract, stages.points, stages)
        wanted, extra = np.ones(stages.points.size, bool), np.zeros(stages.points.size, int)
        while True:
            brackets.narrow(wanted)
            found, allowed = brackets.found, stages.allowed(brackets.answer)
            extra += (met := found.reach <= allowed)
            wanted = ~met | (found.is_near_an_atom > 0) & (extra <= _POLICY.atom_stages)
            if not wanted.any() or not stages.goes_on(brackets.answer, found.std_error * wanted):
                return stages.result(brackets.answer, brackets.entries)
            brackets.aim(allowed)

    return in_stages(
        solve,
        (sde, payoff),
        Subject("quantile", "q", q),
        key,
        tol,
        rtol,
        progress,
        executor=executor,
        safeguards=safeguards,
        max_level=max_level,
        max_cost=max_cost,
        max_time=max_time,
        resume=resume,
        checkpoint=checkpoint,
    )


def _beyond(numbers: ArrayLike, value: ArrayLike) -> ArrayLike:
    """Rockafellar and Uryasev's function, whose mean is flat in the level at the quantile."""
    level, scale = numbers
    excess = (value - level) * scale
    return (excess + abs(excess)) / 2


@entry_point
def shortfall(
    sde: SDE,
    payoff: Payoff,
    q: ArrayLike,
    *,
    key: Key,
    tol: PyTree = None,
    rtol: PyTree = None,
    side: str = "above",
    max_time: float | None = None,
    max_level: int = DEFAULT_MAX_LEVEL,
    max_cost: float = DEFAULT_MAX_COST,
    progress: bool | None = None,
    executor: Executor | None = None,
    safeguards: bool = True,
    resume: Result | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """The mean of the payoff's value beyond its q-quantile.

    The formula is that of Rockafellar and Uryasev, *Conditional value-at-risk for general loss
    distributions*, so an atom at the quantile counts in part.

    Args:
        sde, payoff: the problem. The payoff gives a number or an array on each path.
        q: a chance, or an array of up to 256, each at least 1e-6 from 0 and 1.
        tol, rtol: the error that is allowed, in the answer's units and as a share of it.
        side: "above" for the mean over the highest 1 - q of the paths, or "below" for that over the
            lowest q.
        key, max_time, max_level, max_cost, progress, executor, safeguards: as in `estimate`.
        resume, checkpoint: likewise.

    Returns:
        A `Result` whose value has the axes of `q`, and then those of the payoff.

    Raises:
        ValueError: if `q` is out of range, or the payoff is a book.
    """
    sign = 1 if checks.choice("side", side, ("above", "below")) == "above" else -1
    q = _checked_chances(q)

    def solve(stages: Stages) -> Result:
        contract, q = stages.contract, stages.points
        brackets, share = Brackets(contract, q, stages), 1 - q if sign > 0 else q
        brackets.narrow(np.ones(q.size, bool))
        family, best = Family(contract, _beyond, np.ones((2, q.size)), stages.options.choices), None
        tol = np.maximum(brackets.high - brackets.low, stages.allowed(brackets.answer))
        while True:
            level, slip = brackets.found.value, brackets.found.slip / share
            means = stages.run(family, np.stack([level, sign / share]), tol)
            answer = Answer(level + sign * means.value, means.std_error, means.bias + slip)
            worse = best is not None and answer.std_error + answer.bias > best.std_error + best.bias
            best = answer if best is None or not stages.has_failed else best.where(worse, answer)
            allowed = stages.allowed(best)
            if np.all(np.hypot(tol, slip) <= allowed) or not stages.goes_on(best, best.std_error):
                return stages.result(best, np.arange(q.size))
            tol = _POLICY.aim * allowed
            if max_time is not None:  # then each stage must leave a better answer
                tol = np.maximum(tol, means.std_error * POLICY.limits.tightening[0])
            is_relative = allowed > stages.tolerance.absolute
            tol = np.maximum(tol, is_relative * means.std_error / _POLICY.shrinking)
            _locate(brackets, _POLICY.quantile_share * tol * share)

    return in_stages(
        solve,
        (sde, payoff),
        Subject("shortfall", "q", q),
        key,
        tol,
        rtol,
        progress,
        executor=executor,
        safeguards=safeguards,
        max_level=max_level,
        max_cost=max_cost,
        max_time=max_time,
        resume=resume,
        checkpoint=checkpoint,
    )


def _locate(brackets: Brackets, slip: np.ndarray) -> None:
    while (wanted := brackets.found.slip > slip).any():
        if not brackets.stages.goes_on(brackets.answer, 0 * slip):
            return
        brackets.aim(
            brackets.found.reach * np.sqrt(slip / np.maximum(brackets.found.slip, slip)) + 1e-300
        )
        brackets.narrow(wanted, minds_gaps=False)

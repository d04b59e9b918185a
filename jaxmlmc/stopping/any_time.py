"""Exercise at any time, as the limit of ever more dates.

Each level has twice the dates of the one before, and gains a little over it. Its policy is still
one that a holder could follow, so the lower bound stands. The gains that are yet to come are
extrapolated, and added to the upper bound.
"""

import dataclasses
import time

import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.types import Function, Words
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise.keys import fold
from jaxmlmc.policy import POLICY
from jaxmlmc.results.status import Status, Verdict
from jaxmlmc.stopping.problem import MAX_DATES, checked_problem
from jaxmlmc.stopping.result import Exercise
from jaxmlmc.stopping.search import Search, narrowest

_POLICY, _VIEWS = POLICY.stopping, POLICY.bias.views


def remaining_gain(values: np.ndarray, errors: np.ndarray) -> float:
    """What all further levels may add to the last of these values. It is infinite if unknown.

    A gain is half the one before, unless two that are clear of their errors show a slower fall.
    Each of the last few then gives a view of the tail. The earlier ones have the least noise, but
    a later one counts as far as its noise cannot explain it.
    """
    if len(values) < 2:
        return np.inf
    gains, doubts = np.diff(values), np.hypot(errors[1:], errors[:-1])
    is_clear = gains > _POLICY.clear * doubts
    pairs = np.flatnonzero(is_clear[1:] & is_clear[:-1])
    ratio = max(1 / 2, gains[pairs[-1] + 1] / gains[pairs[-1]]) if len(pairs) else 1 / 2
    if ratio > _POLICY.slowest_ratio:
        return np.inf
    gains, doubts = gains[-_VIEWS:], doubts[-_VIEWS:]
    tails = ratio ** np.arange(len(gains), 0, -1) / (1 - ratio)
    at_least = (tails * (gains - POLICY.bias.clear * doubts)).max()
    return float(max(at_least, (tails * (np.maximum(gains, 0) + doubts)).min()))


def at_any_time(search: Search, sde: SDE, reward: Function, key: Words) -> Exercise | Verdict:
    """The answer of the first level that has dates enough, or else the one with the least error."""
    checks.instance("sde", sde, SDE, "jaxmlmc.SDE or jaxmlmc.models")
    answers: list[Exercise] = []
    values, errors, gain, seconds = [], [], np.inf, 0.0
    while True:
        level, began = len(answers), time.monotonic()
        count = _POLICY.first_dates * 2**level
        problem = checked_problem(sde, reward, np.linspace(sde.t0, sde.t1, count + 1))
        # While more dates add much, the value need not be known any better.
        least_tol = _POLICY.early_share * gain if gain < np.inf else 0.0
        found = search.best(problem, fold(key, level), least_tol, 2 * seconds)
        if isinstance(found, Verdict):
            verdict = found
            break
        seconds = time.monotonic() - began if level else 0.0  # the first is mostly compiling
        values.append(found._waiting)
        errors.append(np.hypot(found.std_error, found.bias))
        # If it is best to stop at once, waiting must first make up for that.
        shortfall = _POLICY.shortfall_share * (found.lower - found._waiting)
        gain = max(0, remaining_gain(np.array(values), np.array(errors)) - shortfall)
        answers.append(_with(gain, found, tol := search.allowed(found.value)))
        if not found.converged:
            verdict = Verdict(found.status, found.message)
            break
        if level >= _VIEWS and gain <= _POLICY.dates_share * tol and least_tol <= tol:
            return answers[-1]
        if problem.moves + count >= MAX_DATES:
            message = (
                f"More than {count:,} dates may still add {gain:.2g} to the value, which is too "
                f"much for {search.tolerance.asked()}. A reward that jumps converges so slowly."
            )
            verdict = Verdict(Status.MAX_LEVEL, message)
            break
    return narrowest(answers).ended(verdict, search.spent) if answers else verdict


def _with(gain: float, found: Exercise, tol: float) -> Exercise:
    """The answer on some dates as one for all times."""
    value = found.value + (gain / 2 if gain < np.inf else 0)
    upper, bias = found.upper + gain, found.bias + gain / 2
    return dataclasses.replace(found, value=value, upper=upper, bias=bias, tol=tol)

"""A relative tolerance or a deadline, for an algorithm that must be told its `tol` in advance.

Adaptive meshes depend on the tolerance, so their samples cannot serve a tighter one. The algorithm
runs afresh at ever tighter tolerances. The cost grows so fast that the earlier runs hardly count.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jaxmlmc.estimators import advice
from jaxmlmc.estimators.deadline import Deadline
from jaxmlmc.estimators.rounds import ended
from jaxmlmc.estimators.tolerances import Tolerance
from jaxmlmc.policy import POLICY
from jaxmlmc.results.result import Result
from jaxmlmc.results.status import Status, Verdict

# From a tolerance and the cost so far to a result, whose cost includes that. A run that is too
# costly to start gives only its verdict.
Solve = Callable[[float, float], Result | Verdict]


def tightened(solve: Solve, tolerance: Tolerance, deadline: Deadline, spread: float) -> Result:
    """The result of the last run that was finished, with the cost of them all.

    `spread` is the payoff's standard deviation, which sets the first tolerance.

    Raises:
        ValueError: if even the first run is too costly to start.
    """
    policy, has_time = POLICY.adaptive, deadline.seconds == math.inf
    absolute, relative = tolerance.absolute.item(), tolerance.relative.item()
    tol = absolute if has_time and not relative else max(absolute, policy.first_tol * spread)
    if isinstance(best := solve(tol, 0.0), Verdict):
        raise ValueError(best.message)
    while best.converged:
        size = float(np.abs(best.value).min())
        if tol <= (allowed := max(absolute, relative * (size - tol))):
            return dataclasses.replace(best, tol=allowed)
        is_near_zero = size < policy.known_size * tol
        least = 0 if has_time and not is_near_zero else tol / 2
        tol = max(absolute, policy.aim * allowed, least)
        late = advice.out_of_time(deadline.seconds, True, tolerance.asked())
        found = solve(tol, best.cost) if deadline.left > 0 else late
        if isinstance(found, Result) and found.status in (Status.MAX_TIME, Status.MAX_COST):
            best = dataclasses.replace(best, cost=found.cost)
            found = late if found.status == late.status else Verdict(found.status, found.message)
        if isinstance(found, Verdict):
            found = found.adding(advice.near_zero("the value") * (is_near_zero and not absolute))
            return ended(best, found)
        best = found
    return best

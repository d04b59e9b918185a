"""Spending a fixed time well: the run meets ever tighter tolerances on the way to its own.

So wherever the clock stops it, its levels are balanced and its error bar has lately been checked.
"""

import contextlib
import dataclasses
import math
import time

import numpy as np

from jaxmlmc._support import checks
from jaxmlmc.estimators import advice
from jaxmlmc.estimators.planning import Guards, Limits, Plan, pilot_levels, plan
from jaxmlmc.policy import POLICY
from jaxmlmc.results.status import Verdict
from jaxmlmc.runtime.run import Asked, Run
from jaxmlmc.samplers.protocol import Sampler


class TimeIsUp(Exception):
    pass


class Deadline:
    """The clock of a run, which starts when it is made. With no `max_time` it does nothing."""

    def __init__(self, max_time: float | None) -> None:
        given = math.inf if max_time is None else max_time
        self.seconds = checks.positive("max_time", given, allow_infinite=True)
        self.end = time.monotonic() + self.seconds
        self.compiled = math.inf  # when the very first samples came
        self.restart()

    def restart(self) -> None:
        """Get ready for another run within the same time."""
        self.slack: float | None = None  # the factor on the tolerance, after the first round
        self.has_passed_once = self.is_up = False
        self.since: tuple[float, float] | None = None  # the time and the cost at its first samples

    @property
    def left(self) -> float:
        return self.end - time.monotonic()

    def check(self, run: Run, *, lenient: bool = False) -> None:
        """Raise `TimeIsUp` if it is, once there is an answer of any kind.

        The first round and the safeguards' looks get a moment more, even if compiling took all the
        time, since they make that answer worth having.
        """
        if not run.levels:
            return
        now = time.monotonic()
        self.compiled, self.since = min(self.compiled, now), self.since or (now, run.cost)
        has_grace = lenient or self.slack is None
        if now >= (max(self.end, self.compiled) + POLICY.limits.grace if has_grace else self.end):
            self.is_up = True
            raise TimeIsUp

    def verdict(self, asked: Asked) -> Verdict:
        return advice.out_of_time(self.seconds, self.has_passed_once, asked)

    def _seconds_for(self, cost: float, run: Run) -> float | None:
        """How long this cost will take at the speed so far, if there is one yet."""
        if self.since is None or not (done := run.cost - self.since[1]):
            return None
        return cost * (time.monotonic() - self.since[0]) / done

    def plan(self, run: Run, sampler: Sampler, limits: Limits, guards: Guards) -> Plan:
        is_piloting = len(run.levels) < pilot_levels(sampler, limits)
        with contextlib.suppress(TimeIsUp):
            if self.seconds == math.inf or (is_piloting and not self.is_up):
                return plan(run, sampler, limits, guards)
            if not is_piloting:
                return self._fitted(
                    self._plan_with_slack(run, sampler, limits, guards), run, sampler
                )
        return Plan(None, self.verdict(run.asked))

    def _plan_with_slack(self, run: Run, sampler: Sampler, limits: Limits, guards: Guards) -> Plan:
        if self.slack is None:
            error = np.sqrt(run.table().error_variance.sum(axis=0))
            self.slack = max(1.0, 2 * np.max(error / run.tol))
        while True:
            found = plan(
                dataclasses.replace(run, tol=self.slack * run.tol), sampler, limits, guards
            )
            if found != Plan(None) or self.slack == 1:
                return found
            self.has_passed_once = True
            spent = self._seconds_for(run.cost, run)
            more = POLICY.limits.time_share * max(self.left, 0)
            ratio = math.sqrt(spent / (spent + more)) if spent else 1.0
            self.slack = max(1.0, self.slack * np.clip(ratio, *POLICY.limits.tightening))

    def _fitted(self, found: Plan, run: Run, sampler: Sampler) -> Plan:
        """Cut a round down to the time that is left, since an unfinished call is lost whole."""
        if found.targets is None:
            return found
        new_levels = len(found.targets) - len(run.levels)
        done = np.array([level.batches for level in run.levels] + [0] * new_levels)
        costs = run.batch_size * np.array([sampler.cost(level) for level in range(len(done))])
        seconds, more = self._seconds_for(1, run) or 0, found.targets - done
        if self.left > 0 and seconds * (costs @ more) > self.left:
            more = np.floor(more * self.left / (seconds * (costs @ more))).astype(int)
        more *= np.cumprod(done + more > 0)  # no level can be skipped
        if self.left <= 0 or not more.any():
            raise TimeIsUp
        return found._replace(targets=np.trim_zeros(done + more).tolist())

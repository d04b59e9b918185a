"""Spending a fixed time well: the run meets ever tighter tolerances on the way to its own.

So wherever the clock stops it, its levels are balanced and its error bar has lately been checked.
"""

import dataclasses
import math
import time

import numpy as np

from jaxmlmc.drivers import advice
from jaxmlmc.drivers.planning import Guards, Limits, Plan, pilot_levels, plan
from jaxmlmc.report.status import Verdict
from jaxmlmc.runtime.run import Asked, Run
from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.support import checks

_GRACE = 0.5  # seconds
_SHARE = 0.6  # of the time left, that one tolerance should take
_TIGHTENING = 1 / 3, 0.97  # the ratio of one tolerance to the last


class TimeIsUp(Exception):
    pass


class Deadline:
    """It counts from when it is made. With no `max_time` it leaves the plan alone."""

    def __init__(self, max_time: float | None) -> None:
        given = math.inf if max_time is None else max_time
        self.seconds = checks.positive("max_time", given, allow_infinite=True)
        self.end = time.monotonic() + self.seconds
        self.first_samples = math.inf  # when they came, and so about when compiling ended
        self.restart()

    def restart(self) -> None:
        """For another run within the same time."""
        self.slack, self.has_passed_once, self.is_up = 1.0, False, False
        self.since: tuple[float, float] | None = None  # the time and the cost after the first round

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
        self.first_samples = min(self.first_samples, now)
        has_grace = lenient or self.since is None
        if now >= (max(self.end, self.first_samples) + _GRACE if has_grace else self.end):
            self.is_up = True
            raise TimeIsUp

    def verdict(self, asked: Asked) -> Verdict:
        return advice.out_of_time(self.seconds, self.has_passed_once, asked)

    def _seconds_for(self, cost: float, run: Run) -> float | None:
        assert self.since is not None
        done = run.cost - self.since[1]
        return cost * (time.monotonic() - self.since[0]) / done if done else None

    def plan(self, run: Run, sampler: Sampler, limits: Limits, guards: Guards) -> Plan:
        try:
            return self._plan(run, sampler, limits, guards)
        except TimeIsUp:
            return Plan(None, self.verdict(run.asked))

    def _plan(self, run: Run, sampler: Sampler, limits: Limits, guards: Guards) -> Plan:
        is_piloting = len(run.levels) < pilot_levels(sampler, limits)
        if is_piloting and self.is_up:
            raise TimeIsUp
        if self.seconds == math.inf or is_piloting:
            return plan(run, sampler, limits, guards)
        if self.since is None:
            self.since = time.monotonic(), run.cost
            error = np.sqrt(run.table().error_variance.sum(axis=0))
            self.slack = max(1.0, 2 * np.max(error / run.tol))
        loosened = lambda: dataclasses.replace(run, tol=self.slack * run.tol)
        while (found := plan(loosened(), sampler, limits, guards)) == Plan(None):
            if self.slack == 1:
                return found
            self.has_passed_once = True
            spent = self._seconds_for(run.cost, run)
            ratio = 1.0 if spent is None else (spent / (spent + _SHARE * max(self.left, 0))) ** 0.5
            self.slack = max(1.0, self.slack * np.clip(ratio, *_TIGHTENING))
        if found.targets is None:
            return found
        one_batch = run.batch_size * sampler.cost(len(found.targets) - 1)  # which cannot be cut
        if (self._seconds_for(one_batch, run) or 0) > self.left:
            raise TimeIsUp
        return found

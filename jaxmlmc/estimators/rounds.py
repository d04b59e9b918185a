"""Algorithms 2.1 and 2.2 of Hoel, von Schwerin, Szepessy and Tempone."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxmlmc._support.progress import Progress
from jaxmlmc._support.types import Executor, Words
from jaxmlmc.estimators import advice
from jaxmlmc.estimators.deadline import Deadline, TimeIsUp
from jaxmlmc.noise.keys import fold
from jaxmlmc.policy import POLICY
from jaxmlmc.results.result import Result, shaped
from jaxmlmc.results.status import CONVERGED, Status, Verdict
from jaxmlmc.runtime.run import Asked, Run
from jaxmlmc.safeguards import LOOKS
from jaxmlmc.safeguards.adaptive_meshes import is_refined, mesh_limits
from jaxmlmc.safeguards.looks import Looks
from jaxmlmc.safeguards.protocol import Evidence, Objection, first_objection
from jaxmlmc.safeguards.rare_events import variance_support
from jaxmlmc.samplers.adaptive.sampler import Adaptive
from jaxmlmc.samplers.protocol import MAX_LEVEL
from jaxmlmc.statistics.allocation import guarded_samples
from jaxmlmc.statistics.moments import Table
from jaxmlmc.statistics.variance import guarded_error_variance


def finest_level(sampler: Adaptive, time_tol: float) -> int:
    """L of (7), and at least 2, so that the corrections can be seen to decay."""
    level = max(2, round(math.log2(sampler.tolerance(0) / time_tol)))
    if level > MAX_LEVEL:
        raise ValueError(
            f"tol is too small for adaptive stepping: it needs {level} levels, with a projected "
            f"cost of {2.0**level:.1g} steps for each path"
        )
    return level


def _mean_steps(table: Table) -> list[float]:
    """Algorithm 2.2: each level's steps, pooled over its fine and its coarse paths."""
    samples, fine = table.samples[:, 0], table.fine_mean[:, -1]
    coarse = fine - table.mean[:, -1]
    total = samples * fine + np.append((samples * coarse)[1:], 0)
    return np.maximum(1, total / (samples + np.append(samples[1:], 0))).tolist()


def ended(result: Result, verdict: Verdict) -> Result:
    """The same answer, under this verdict."""
    converged = verdict.status == Status.CONVERGED
    return dataclasses.replace(
        result,
        converged=converged,
        message=verdict.message,
        _reason=verdict.status,
        _unstable=result._unstable and not converged,
    )


class Goal(NamedTuple):
    """What one run must reach, and within which limits."""

    tol: float
    variance: float  # (TOL_S / C_C)^2 of (30)
    bias: float  # TOL - TOL_S
    max_growth: float
    max_cost: float
    safeguards: bool
    asked: Asked
    deadline: Deadline
    spent: float  # on earlier runs, at looser tolerances


class Lack(NamedTuple):
    """What stands between a round and the goal."""

    excess: float  # the variance over its budget
    doubtful: np.ndarray  # the levels on which a safeguard wants more samples
    biased: bool

    def is_met(self) -> bool:
        return self.excess <= 1 and not self.biased

    def answering(self, objection: Objection, batches: list[int]) -> "Lack":
        """Add what a safeguard asks for: one more level, or twice some levels' samples."""
        doubtful = np.greater(objection.batches or batches, batches)
        return Lack(self.excess, doubtful, self.biased or bool(objection.level))


class Rounds:
    """The outer loop of Algorithm 2.1."""

    def __init__(
        self,
        base: Adaptive,
        key: Words,
        goal: Goal,
        time_tol: float,
        multilevel: bool,
        executor: Executor | None,
        bar: Progress,
    ) -> None:
        self.base, self.key, self.goal, self.executor, self.bar = base, key, goal, executor, bar
        self.multilevel, finest = multilevel, finest_level(base, time_tol)
        levels = range(finest + 1) if multilevel else [finest]
        self.tol0 = time_tol * 2.0 ** (len(levels) - 1)
        self.mean_steps = [base.steps * POLICY.adaptive.step_growth**level for level in levels]
        self.discarded = goal.spent or POLICY.adaptive.pilot_paths * base.survey().steps
        self.restarts, self.asked = 0, goal.asked
        self.samples = self._empty_run()

    def _sampler(self) -> Adaptive:
        steps = dict(enumerate(self.mean_steps))
        return self.base.replace(tol0=self.tol0, mean_steps=steps, reporting=True)

    def _empty_run(self) -> Run:
        sampler, key = self._sampler(), fold(self.key, self.restarts)
        return Run(
            key, sampler.traits().batching.size(), sampler.traits(), np.array([self.goal.tol])
        )

    def _shares(self) -> np.ndarray:
        """M_l / M_0 of (27)."""
        return 2.0 ** (np.arange(len(self.mean_steps)) * (self.base.constants.low_exponent - 1))

    def _values(self) -> Run:
        """The run so far, without the entries that report on errors and steps."""
        levels = [level.first(self.base.entries) for level in self.samples.levels]
        missed, traits = self._sampler().missed(len(levels) - 1), self.base.traits()
        tol = np.full(self.base.entries, self.goal.tol)
        return dataclasses.replace(
            self.samples, traits=traits, tol=tol, levels=levels, missed=missed, asked=self.asked
        )

    def _evidence(self) -> Evidence:
        values, sampler, goal = self._values(), self._sampler().replace(reporting=False), self.goal
        looks, waiting = None, functools.partial(goal.deadline.check, values)
        if goal.safeguards:
            looks = Looks(sampler, values, self.executor, waiting, POLICY.looks.adaptive_share)
        each = np.ones(self.base.entries)
        return Evidence(
            values, sampler, goal.variance * each, goal.bias * each, goal.max_cost, looks
        )

    def _bias(self, values: Run, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """The least bias and the one to report: the duals' (8), or the corrections' if larger."""
        duals = np.abs(self.samples.levels[-1].mean[1, self.base.entries : -1])
        if not self.multilevel:
            return duals, duals
        bias = values.bias(table)
        return np.maximum(duals, bias.at_least), np.maximum(duals, bias.reported)

    def _is_too_coarse(self, table: Table) -> bool:
        """Whether the finest level has refined too little, though its tolerance passes."""
        return 1 < len(table.cost) <= MAX_LEVEL and not is_refined(self.base, table)

    def _cost(self, samples: np.ndarray) -> float:
        sampler = self._sampler()
        return self.discarded + sum(n * sampler.cost(level) for level, n in enumerate(samples))

    def _sample(self, samples: np.ndarray) -> None:
        run, foreseen = self.samples, self._cost(samples)
        run.targets = [run.batches_for(n) for n in samples]

        def after_each() -> None:
            self.bar.update(self.discarded + run.cost, foreseen, f"levels 0-{len(samples) - 1}")
            self.goal.deadline.check(run)

        run.advance(self._sampler(), self.executor, after_each)

    def run(self, initial_samples: int | None, reuse: bool) -> Result | Verdict:
        """The result, or only a verdict if the run is too costly to start."""
        goal, spread = self.goal, self.base.survey().spread
        samples = (initial_samples or 8 * spread / goal.tol) * self._shares()  # (28)
        if (foreseen := self._cost(spread**2 / goal.variance * self._shares())) > goal.max_cost:
            return self._too_costly(foreseen, self.discarded)
        try:
            return self._from(samples, reuse)
        except TimeIsUp:
            cost = self.discarded + self.samples.cost
            so_far = dataclasses.replace(self._values().result(), cost=cost, _run=None)
            return ended(so_far, goal.deadline.verdict(self.asked))

    def _from(self, samples: np.ndarray, reuse: bool) -> Result:
        """Take rounds until there is a verdict, beginning with so many samples on each level."""
        goal = self.goal
        while True:
            self._sample(samples)
            lack, result = self._assess(evidence := self._evidence())
            objection = first_objection((mesh_limits, variance_support), evidence)
            if objection is None and lack.is_met():
                objection = first_objection(LOOKS, evidence)
                if objection is None:
                    return self._ended(result, evidence, CONVERGED)
            if objection is not None:
                if not (objection.level or objection.batches):
                    return self._ended(result, evidence, objection.verdict)
                lack = lack.answering(objection, evidence.batches)
            samples = self._next_round(evidence.table, lack, reuse)
            foreseen = self._cost(samples * max(1, lack.excess / goal.max_growth))
            if foreseen > goal.max_cost:
                costly = self._too_costly(foreseen, result.cost).adding(
                    objection.message if objection else ""
                )
                verdict = objection.verdict if objection and objection.batches else costly
                return self._ended(result, evidence, verdict)

    def _too_costly(self, foreseen: float, spent: float) -> Verdict:
        return advice.too_costly(self.asked, foreseen, self.goal.max_cost, spent)

    def _assess(self, evidence: Evidence) -> tuple[Lack, Result]:
        values, table = evidence.run, evidence.table
        (at_least, reported), missed = self._bias(values, table), values.missed_bias(table)
        lack = Lack(
            guarded_error_variance(table).sum(axis=0).max() / self.goal.variance,  # (29), (30)
            np.zeros(len(table.mean), bool),
            max(at_least.max(), missed.max()) > self.goal.bias or self._is_too_coarse(table),
        )
        bias, cost = shaped(reported + missed, values.traits.shape), self.discarded + values.cost
        return lack, dataclasses.replace(values.result(), bias=bias, cost=cost, _run=None)

    def _ended(self, result: Result, evidence: Evidence, verdict: Verdict) -> Result:
        message = verdict.message or advice.remark(evidence.table, self.base)
        return ended(result, verdict._replace(message=message))

    def _next_round(self, table: Table, lack: Lack, reuse: bool) -> np.ndarray:
        """The samples wanted on each level. Those so far go if their meshes' law changes."""
        counts, measured = table.samples[:, 0], _mean_steps(self.samples.table())
        settled = self.restarts > 1 or np.allclose(
            measured, self.mean_steps, rtol=POLICY.adaptive.settled
        )
        deepen = lack.biased and settled
        if reuse and settled and table.variance.any() and (self.multilevel or not lack.biased):
            wanted = guarded_samples(table, np.array(self.goal.variance / POLICY.planning.headroom))
            wanted = np.maximum(wanted, 2 * counts * lack.doubtful)
            samples = np.minimum(wanted, self.goal.max_growth * counts)
            if deepen:
                self.mean_steps.append(POLICY.adaptive.step_growth * self.mean_steps[-1])
            return np.append(samples, counts[-1:]) if deepen else samples
        self.mean_steps = measured
        if deepen:
            self.mean_steps = [
                *(measured if self.multilevel else []),
                POLICY.adaptive.step_growth * measured[-1],
            ]
            self.tol0 /= 1 if self.multilevel else 2
        self.discarded, self.restarts = self.discarded + self.samples.cost, self.restarts + 1
        self.samples = self._empty_run()
        excess = self.goal.max_growth if lack.doubtful.any() else lack.excess
        growth = max(2, min(excess, self.goal.max_growth)) if excess > 1 else 1  # (31)
        return counts[0] * growth * self._shares()

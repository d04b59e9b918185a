"""The loop of a run: sample, plan, and sample again, until there is a verdict.

`planning.py` decides what to sample next. This file carries that out, keeps the checkpoint, and
makes sure that a stored run belongs to the problem.
"""

import contextlib
import functools
import math
import time

import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.progress import Progress
from jaxmlmc._support.settings import x64_enabled
from jaxmlmc._support.types import Words
from jaxmlmc.estimators import advice
from jaxmlmc.estimators.deadline import TimeIsUp
from jaxmlmc.estimators.options import Options
from jaxmlmc.estimators.planning import Guards, Limits, pilot_levels
from jaxmlmc.estimators.restarts import StartAgain
from jaxmlmc.estimators.tolerances import Tolerance
from jaxmlmc.results.result import Result
from jaxmlmc.results.status import INTERRUPTED, Status, Verdict
from jaxmlmc.runtime import checkpoint as checkpoints
from jaxmlmc.runtime import compat, hosts
from jaxmlmc.runtime.compat import generator
from jaxmlmc.runtime.failures import NonFinite
from jaxmlmc.runtime.identity import Identity, is_opaque
from jaxmlmc.runtime.run import Run, policy_of
from jaxmlmc.safeguards.choices import after_a_blow_up
from jaxmlmc.safeguards.looks import Looks
from jaxmlmc.safeguards.rounding import has_ordinary_numbers, keeps_its_law
from jaxmlmc.samplers.external import SolverError
from jaxmlmc.samplers.protocol import Changes, Sampler
from jaxmlmc.statistics.moments import Table

_SECONDS_BETWEEN_SAVES = 1.0  # little is lost in a crash, and the disk is hardly busy


class Driver:
    """One run of a sampler, which `finish` carries out.

    Args:
        sampler, key, tolerance, options: those of the estimator, already checked.
        guards: safeguards to ask besides the usual ones.
    """

    def __init__(
        self,
        sampler: Sampler,
        key: Words,
        tolerance: Tolerance,
        options: Options,
        guards: Guards | None = None,
    ) -> None:
        self.sampler, self.tolerance, self.options = sampler, tolerance.checked(), options
        self.executor, self.path, self.source = options.executor, options.path, options.source
        self.deadline = options.deadline
        self.has_warned = False  # of a failed save
        self.probe = functools.cache(self._probe)
        self.limits = Limits(
            min(options.max_level, sampler.traits().deepest), options.max_cost, options.min_level
        )
        earlier = options.earlier
        if self.path is not None and "unnamed" in sampler.spec_of(0):
            raise ValueError(
                "a checkpoint cannot look inside the function of samplers.external, so it cannot "
                "tell one problem from another. Give external a name=, and change that name "
                "whenever the law of the samples changes."
            )
        self.run = self._new_run(key) if earlier is None else self._continued(key, earlier)
        self.run.asked, self.run.promoted = options.asked or tolerance.asked(), options.promoted
        self.run.maps, self.run.history = options.maps, options.history
        waiting = functools.partial(self.deadline.check, self.run, lenient=True)
        self.looks = Looks(sampler, self.run, self.executor, waiting, options.free_looks)
        looks = self.looks if options.safeguards else None
        self.guards = (guards or Guards())._replace(looks=looks, changeable=options.changeable)

    def _wanted_batch_size(self) -> int | None:
        wanted = self.options.batch_size
        return None if wanted is None else self.sampler.traits().batching.size(wanted)

    def _new_run(self, key: Words) -> Run:
        size = self._pilot_batch_size(self._wanted_batch_size())
        return Run(key, size, self.sampler.traits(), self.tolerance.absolute, revisable=True)

    def _continued(self, key: Words, earlier: Run) -> Run:
        """A run that keeps the samples of an earlier one, and aims at the present tolerance."""
        if (size := self._wanted_batch_size()) not in (None, earlier.batch_size):
            raise ValueError(f"{self.source} has batch_size={earlier.batch_size}, not {size}")
        tol = self.tolerance.absolute
        run = Run(key, earlier.batch_size, self.sampler.traits(), tol, earlier.identity)
        run.levels, run.revisable = list(earlier.levels), earlier.revisable
        for level, moments in enumerate(run.levels):
            self.sampler.observe(level, moments.cost / moments.samples)
        same = self.tolerance.relative.any() or np.array_equal(earlier.tol, tol)
        if earlier.verdict == INTERRUPTED and same:
            # The round under way is finished first, as an uninterrupted run would have.
            run.targets = list(earlier.targets)
        return run

    def difference(self) -> str | None:
        """How the problem of the earlier run differs from this one, if it does."""
        if (stored := self.run.identity) is None:
            return None
        ours, may_miss = compat.identity_like(stored, self.sampler)
        as_then = functools.partial(self.probe, generator.as_probed_for(stored, self.sampler))
        return ours.difference(stored, as_then, is_opaque=may_miss)

    def _identify(self) -> None:
        """Refuse an earlier run of another problem."""
        sampler, probe = self.sampler, self.probe
        if difference := self.difference():
            raise ValueError(f"{self.source} comes from {difference}. It was left as it is.")
        identity = Identity.of(sampler, len(self.run.levels))
        try:
            is_probed = (self.path or is_opaque(sampler)) and not sampler.traits().is_external
            means = probe(sampler) if is_probed else None
        except NonFinite as error:
            self._start_again_if_curable(error)
            raise
        self.run.identity = identity._replace(probe=means)

    def _pilot_batch_size(self, wanted: int | None) -> int:
        """The batch size, made smaller if the default's first round would exceed `max_cost`."""
        sampler, max_cost = self.sampler, self.limits.max_cost
        cost = sum(map(sampler.cost, range(pilot_levels(sampler, self.limits))))
        batching = sampler.traits().batching
        size, least = wanted or batching.size(), policy_of(sampler.traits()).planning.pilot_samples
        while wanted is None and size > least and size * cost > max_cost:
            size //= 2
        size = batching.size(size)
        if (needed := size * math.ceil(least / size) * cost) > max_cost:
            raise ValueError(
                f"the first round of samples has a projected cost of {needed:.3g} steps at "
                f"batch_size={size}, beyond max_cost = {max_cost:.3g}"
            )
        return size

    def _probe(self, sampler: Sampler) -> list[float]:
        """The mean of one batch on a fixed key. It tells problems apart where traces cannot."""
        traits = self.run.traits
        probe = Run(np.zeros(2, np.uint32), self.run.batch_size, traits, self.run.tol)
        probe.targets = [1] * (1 if traits.is_exact else min(3, traits.deepest + 1))
        probe.advance(sampler, self.executor, lambda: None)
        return probe.levels[-1].mean[1].tolist()

    def _read(self) -> None:
        """Bring the answer up to date, if it is not a plain mean."""
        if self.guards.reading and self.run.levels:
            self.run.answer = np.array(self.guards.reading(self.run, self.run.table())[:3])

    def save(self) -> None:
        """Write the checkpoint. A full or absent disk gets a warning, and the run goes on."""
        assert self.path is not None
        try:
            checkpoints.save(self.path, self.run)
        except OSError as error:
            if not self.has_warned:
                self.has_warned = True
                checks.warn(
                    f"The checkpoint {self.path} could not be saved: {error}. The run goes on and "
                    "keeps trying; its result can be passed to resume=."
                )

    def _sample(self, bar: Progress) -> Verdict:
        """Follow the plan to its verdict."""
        run, foreseen, next_save = self.run, 0.0, time.monotonic()
        missed = functools.cache(self.sampler.missed)

        def after_each() -> None:
            nonlocal next_save
            bar.update(run.cost, foreseen, f"levels 0-{len(run.targets) - 1}")
            if self.path is not None and run.levels and time.monotonic() >= next_save:
                self._read()
                self.save()
                next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES
            self.deadline.check(run)

        while True:
            run.identity = run.identity and run.identity.covering(self.sampler, len(run.targets))
            with contextlib.suppress(TimeIsUp):  # the next plan will say so
                run.advance(self.sampler, self.executor, after_each)
            if run.traits.is_external:  # its unit of work may only now have been measured
                run.traits = self.sampler.traits()
            if run.levels:
                run.missed = missed(len(run.levels) - 1)
                if self.tolerance.relative.any():
                    run.tol = self.tolerance.at(run.table())
            found = self.deadline.plan(run, self.sampler, self.limits, self.guards)
            if found.changes:
                raise StartAgain(run.traits.choices, found.changes)
            if found.targets is None:
                return found.verdict
            run.targets, foreseen = found.targets, found.foreseen

    def _cure(self, error: NonFinite) -> Changes | None:
        """Other choices, under which the samples may be finite."""
        may = lambda change: self.run.revisable and change in self.options.changeable
        in_float32 = not (x64_enabled() or self.run.traits.always_x64)
        may_promote = may("x64") and in_float32 and keeps_its_law(self.sampler)
        if may_promote and not has_ordinary_numbers(self.sampler):
            return {"x64": True}
        return after_a_blow_up(self.sampler, error.level) if may("split") else None

    def _start_again_if_curable(self, error: NonFinite) -> None:
        if changes := self._cure(error):
            raise StartAgain(self.run.traits.choices, changes) from None

    def _explained(self, verdict: Verdict, table: Table) -> Verdict:
        """The verdict, with the cause behind it if the table shows one."""
        if verdict.status in (Status.CONVERGED, Status.HORIZON, Status.NONLINEAR):
            return verdict
        if cause := advice.lingering(self.sampler):
            return verdict.adding(cause)
        if cause := advice.instability(table, self.sampler):
            status = verdict.status if verdict.status == Status.MAX_TIME else Status.UNSTABLE
            return Verdict(status, verdict.message).adding(cause)
        entries = self.tolerance.near_zero(table)
        return verdict.adding(
            advice.near_zero(self.sampler.name_entry(entries[0])) if len(entries) else ""
        )

    def solve(self, bar: Progress) -> Result:
        """Sample until there is a verdict, and give no warning of it."""
        run = self.run
        self._identify()
        try:
            began = run.key, self.tolerance, run.cost, run.batch_size, self.limits
            verdict = self._sample(bar)
            if self.deadline.seconds < math.inf:  # each host has its own clock
                ended = verdict, run.levels, run.targets, run.tol, run.missed
                ended = hosts.as_on_the_first(self.sampler, (began, self.deadline.seconds), ended)
                verdict, run.levels, run.targets, run.tol, run.missed = ended
                run.identity = run.identity and run.identity.covering(self.sampler, len(run.levels))
            run.verdict, run.revisable = self._explained(verdict, table := run.table()), False
            run.remark = advice.remark(table, self.sampler)
        except NonFinite as error:
            self._start_again_if_curable(error)
            raise
        except (KeyboardInterrupt, SolverError, FloatingPointError, ValueError) as error:
            if run.levels:
                self._read()
                error.result = run.final_result()  # type: ignore[union-attr]
                error.add_note("The finished batches are in this exception's .result.")
            raise
        finally:
            self._read()
            if self.path is not None and run.levels:
                self.save()
        return run.result()

    def finish(self, bar: Progress) -> Result:
        """Solve, and warn of whatever the user should know about the result."""
        result = self.solve(bar)
        bar.close()
        if not result.converged:
            checks.warn(f"The estimate did not converge. {result.message}")
        if jumps := advice.jumps(self.run.table(), self.sampler):
            checks.warn(jumps)
        return result

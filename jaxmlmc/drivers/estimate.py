"""The multilevel estimate to a tolerance."""

import contextlib
import functools
import math
import os
import time
from typing import Any

import numpy as np

from jaxmlmc.drivers import advice, version1
from jaxmlmc.drivers import checkpoint as checkpoints
from jaxmlmc.drivers.deadline import TimeIsUp
from jaxmlmc.drivers.identity import OTHER_FUNCTIONS, Identity, is_opaque, probes_agree
from jaxmlmc.drivers.options import DEFAULT_MAX_COST, DEFAULT_MAX_LEVEL, Options
from jaxmlmc.drivers.planning import PILOT_SAMPLES, Limits, pilot_levels
from jaxmlmc.drivers.run import INTERRUPTED, Run, concrete_key
from jaxmlmc.drivers.tolerances import Tolerance, of_the_value
from jaxmlmc.noise.threefry import to_words
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.report.progress import Progress
from jaxmlmc.report.results import Result
from jaxmlmc.samplers.auto import auto
from jaxmlmc.samplers.protocol import Sampler, following
from jaxmlmc.sde import SDE
from jaxmlmc.statistics.moments import Table
from jaxmlmc.support.settings import lenient

_SECONDS_BETWEEN_SAVES = 1.0


@lenient
def estimate(
    sampler: Sampler | SDE,
    payoff: Payoff | None = None,
    *,
    key: Any,
    tol: Any = None,
    rtol: Any = None,
    max_time: float | None = None,
    max_level: int = DEFAULT_MAX_LEVEL,
    max_cost: float = DEFAULT_MAX_COST,
    batch_size: int | None = None,
    progress: bool | None = None,
    resume: Result | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
) -> Result:
    """The expectation, with a root-mean-square error of at most `tol` in every entry.

    A run that cannot get there warns and returns `converged=False`, with the reason in `message`.
    `estimate(sde, payoff, ...)` is short for `estimate(samplers.auto(sde, payoff), ...)`.

    Args:
        key: a JAX key. It alone, with `batch_size`, decides the samples.
        tol: a number, or an array with one for each entry of the payoff, or a dict like its book.
        rtol: the same, as a share of the value. With both, the larger error is allowed.
        max_time: in seconds, compilation included. A run that cannot reach its tolerance by then
            returns the best answer that it can. The result then depends on the machine's speed.
        max_level: the finest level allowed, at most 30. A sampler's own limit may be lower.
        max_cost: in fine steps. The run stops as soon as its projected cost is higher.
        batch_size: paths simulated together, and the least number on a level.
        progress: show a bar. By default one appears after a second on a terminal.
        resume: an earlier result of the same sampler, whose samples are kept.
        checkpoint: a file that holds the state as the run goes. The same call continues from it.
        executor: a `concurrent.futures.Executor` or a Dask `Client`. By default all local cores
            and devices are used. The result is the same.
    """
    options = Options.checked(
        key=to_words(key),
        max_level=max_level,
        max_cost=max_cost,
        max_time=max_time,
        batch_size=batch_size,
        resume=resume,
        checkpoint=checkpoint,
        executor=executor,
    )
    with Progress(progress) as bar:
        if isinstance(sampler, SDE) or payoff is not None:
            sampler = auto(sampler, payoff)  # type: ignore[arg-type]
        words, traits = concrete_key(sampler, key), sampler.traits()
        tolerance = Tolerance(of_the_value(traits, "tol", tol), of_the_value(traits, "rtol", rtol))
        return Driver(following(sampler, options.choices), words, tolerance, options).finish(bar)


class Driver:
    """One call of `estimate`. `finish` does the work."""

    def __init__(
        self, sampler: Sampler, key: np.ndarray, tolerance: Tolerance, options: Options
    ) -> None:
        self.sampler, self.review, self.tolerance = sampler, sampler.review(), tolerance.checked()
        self.executor, self.path, self.source = options.executor, options.path, options.source
        self.deadline = options.deadline
        self.has_warned = False  # of a failed save
        traits, earlier = sampler.traits(), options.earlier
        self.limits = Limits(
            min(options.max_level, traits.deepest), options.max_cost, options.min_level
        )
        size = None if options.batch_size is None else traits.batching.size(options.batch_size)
        tol = tolerance.absolute
        if earlier is None:
            self.run = Run(key, self._pilot_batch_size(size), traits, tol)
            return
        if size not in (None, earlier.batch_size):
            raise ValueError(f"{self.source} has batch_size={earlier.batch_size}, not {size}")
        self.run = Run(key, earlier.batch_size, traits, tol, earlier.identity, list(earlier.levels))
        same = tolerance.relative.any() or np.array_equal(earlier.tol, tol)
        if earlier.message == INTERRUPTED and same:
            # The round under way is finished first, as an uninterrupted run would have.
            self.run.targets = list(earlier.targets)

    def _identify(self) -> None:
        """Refuse an earlier run of another problem."""
        sampler, stored, probe = self.sampler, self.run.identity, functools.cache(self._probe)
        ours = identity = Identity.of(
            sampler, len(stored.functions) if stored and not stored.is_old else 1
        )
        unsure = is_opaque(sampler)
        if stored is not None:
            if stored.is_old:
                ours, unsure = version1.identity(sampler, stored)
            difference = ours.difference(stored)
            if not difference and (unsure or stored.jax != ours.jax):
                difference = None if probes_agree(probe(), stored.probe) else OTHER_FUNCTIONS
            if difference:
                raise ValueError(f"{self.source} comes from {difference}. It was left as it is.")
        identity = identity.covering(sampler, len(self.run.levels))
        self.run.identity = identity._replace(probe=probe() if self.path or unsure else None)

    def _pilot_batch_size(self, wanted: int | None) -> int:
        """The batch size, made smaller if the default's first round would exceed `max_cost`."""
        sampler, max_cost = self.sampler, self.limits.max_cost
        cost = sum(map(sampler.cost, range(pilot_levels(sampler, self.limits))))
        batching = sampler.traits().batching
        size = wanted or batching.size()
        while wanted is None and size > PILOT_SAMPLES and size * cost > max_cost:
            size //= 2
        size = batching.size(size)
        if (needed := size * math.ceil(PILOT_SAMPLES / size) * cost) > max_cost:
            raise ValueError(
                f"the first round of samples has a projected cost of {needed:.3g} steps at "
                f"batch_size={size}, beyond max_cost = {max_cost:.3g}"
            )
        return size

    def _probe(self) -> list[float]:
        probe = Run(np.zeros(2, np.uint32), self.run.batch_size, self.run.traits, self.run.tol)
        probe.targets = [1] * (
            1 if self.run.traits.is_exact else min(3, self.run.traits.deepest + 1)
        )
        probe.advance(self.sampler, self.executor, lambda: None)
        return probe.levels[-1].mean[1].tolist()

    def _save(self) -> None:
        """A full or absent disk must not cost the samples."""
        assert self.path is not None
        try:
            checkpoints.save(self.path, self.run)
        except OSError as error:
            if not self.has_warned:
                self.has_warned = True
                advice.warn(
                    f"The checkpoint {self.path} could not be saved: {error}. The run goes on and "
                    "keeps trying; its result can be passed to resume=."
                )

    def _sample(self, bar: Progress) -> str:
        """Follow the plan to its verdict."""
        run, foreseen, next_save = self.run, 0.0, time.monotonic()
        missed = functools.cache(self.review.missed)

        def after_each() -> None:
            nonlocal next_save
            bar.update(run.cost, foreseen, f"levels 0-{len(run.targets) - 1}")
            if self.path is not None and time.monotonic() >= next_save:
                self._save()
                next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES
            self.deadline.check()

        while True:
            run.identity = run.identity and run.identity.covering(self.sampler, len(run.targets))
            with contextlib.suppress(TimeIsUp):  # the next plan will say so
                run.advance(self.sampler, self.executor, after_each)
            if run.levels:
                run.missed = missed(len(run.levels) - 1)
                if self.tolerance.relative.any():
                    run.tol = self.tolerance.at(run.table())
            targets, message, foreseen = self.deadline.plan(run, self.sampler, self.limits)
            if targets is None:
                return message
            run.targets = targets

    def _near_zero(self, table: Table) -> str:
        entries = self.tolerance.near_zero(table)
        return advice.near_zero(self.review.name_entry(entries[0])) if len(entries) else ""

    def solve(self, bar: Progress) -> Result:
        """With no warning."""
        run = self.run
        self._identify()
        try:
            message = self._sample(bar)
            table = run.table()
            cause = (advice.instability(table) or self._near_zero(table)) if message else ""
            coarse = advice.precision(table, run.tol, self.review)
            run.message = " ".join(filter(None, [message, cause or coarse]))
            run.remark = self.review.remark() if table.is_constant() else ""
        except KeyboardInterrupt as interrupt:
            if run.levels:
                interrupt.result = run.result()  # type: ignore[attr-defined]
                interrupt.add_note("The finished batches are in this exception's .result.")
            raise
        finally:
            if self.path is not None and run.levels:
                self._save()
        return run.result()

    def finish(self, bar: Progress) -> Result:
        result = self.solve(bar)
        bar.close()
        if not result.converged:
            advice.warn(f"The estimate did not converge. {result.message}")
        if jumps := advice.jumps(self.run.table(), self.review):
            advice.warn(jumps)
        return result

"""What to sample next: section 4.1 of Primožič, and the answers to the safeguards' objections.

The plan is a function of the run and its policy alone, so a restarted run repeats it exactly.
"""

from typing import NamedTuple

import numpy as np

from jaxmlmc._support.types import Function
from jaxmlmc.estimators import advice
from jaxmlmc.results.status import CONVERGED, Status, Verdict
from jaxmlmc.runtime.run import Run
from jaxmlmc.safeguards import EARLY, LATE, LOOKS
from jaxmlmc.safeguards.choices import cusp, rare_blow_ups, wild_slopes
from jaxmlmc.safeguards.horizon import out_of_levels
from jaxmlmc.safeguards.looks import Looks
from jaxmlmc.safeguards.missing_areas import missing_areas
from jaxmlmc.safeguards.protocol import Evidence, Safeguard, first_objection
from jaxmlmc.safeguards.time_resolution import levels_lacking
from jaxmlmc.safeguards.uneven_error import is_long, uneven_error
from jaxmlmc.samplers.protocol import Changes, Sampler
from jaxmlmc.statistics.allocation import (
    doubled_samples,
    guarded_samples,
    least_cost,
    price_of_next_level,
)
from jaxmlmc.statistics.bias import Bias
from jaxmlmc.statistics.variance import guarded_error_variance

_MAX_BATCHES = 2**32 - 1  # on one level, since a batch's number is one word


class Limits(NamedTuple):
    """The bounds that the user has set on a run."""

    max_level: int
    max_cost: float
    min_level: int = 0


class Guards(NamedTuple):
    """What the safeguards have to work with. `Evidence` describes the first two."""

    looks: Looks | None = None
    changeable: tuple[str, ...] = ()
    more: tuple[Safeguard, ...] = ()  # the driver's own, which come last
    early: tuple[Safeguard, ...] = ()  # and those that come before each round
    reading: Function | None = None  # (run, table) -> the answer, if it is not a plain mean


class Plan(NamedTuple):
    """More batches; or else a verdict, and perhaps other choices with which to start again."""

    targets: list[int] | None
    verdict: Verdict = CONVERGED
    foreseen: float = 0.0  # the run's total cost, as far as one can tell now
    changes: Changes | None = None


def pilot_levels(sampler: Sampler, limits: Limits) -> int:
    """How many levels a run starts with: three corrections, or two if they are far or dear."""
    if sampler.traits().is_exact:
        return 1
    corrections = 3 if sampler.traits().refinement == 2 and not sampler.traits().is_external else 2
    return 1 + min(max(corrections, limits.min_level), limits.max_level)


def plan(run: Run, sampler: Sampler, limits: Limits, guards: Guards | None = None) -> Plan:
    """The next round, or the verdict.

    The first of these steps that has something to say decides.
    """
    done, first = [level.batches for level in run.levels], pilot_levels(sampler, limits)
    if len(done) < first:
        pilot = run.batches_for(run.policy.planning.pilot_samples)
        return Plan(done + [pilot] * (first - len(done)))
    planner = Planner(run, sampler, limits, guards := guards or Guards())
    found = (
        planner.answer((*EARLY, *guards.early))
        or planner.meet_variance()
        or planner.meet_bias()
        or planner.look_ahead()
        or planner.answer((*LATE, *LOOKS, *guards.more))
        or Plan(None)
    )
    if cheaper := planner.choose_again(found):
        return cheaper
    # What no sample has met may lie on a finer level, or where the noise can be steered. And the
    # variance may be huge only because the method does not suit the problem.
    last_resorts: dict[Status, tuple[Safeguard, ...]] = {
        Status.RARE_EVENT: (cusp, wild_slopes, rare_blow_ups, *LOOKS, *guards.more),
        Status.MAX_COST: (cusp, rare_blow_ups, *guards.more),
        Status.MAX_LEVEL: (out_of_levels,),
    }
    other = planner.answer(last_resorts.get(found.verdict.status, ()))
    return other if other and (other.targets or other.changes) else found


class Planner:
    """The steps of `plan`. Each returns None if the run already meets its demand."""

    def __init__(self, run: Run, sampler: Sampler, limits: Limits, guards: Guards) -> None:
        self.run, self.sampler, self.limits, self.policy = run, sampler, limits, run.policy.planning
        self.done, self.finest = [level.batches for level in run.levels], len(run.levels) - 1
        share = (
            self.policy.exact_variance_share if run.traits.is_exact else self.policy.variance_share
        )
        self.budget, self.allowed = share * run.tol**2, self.policy.bias_share**0.5 * run.tol
        self.evidence = Evidence(
            run,
            sampler,
            self.budget,
            self.allowed,
            limits.max_cost,
            guards.looks,
            guards.changeable,
        )
        self.table, self._cost = self.evidence.table, self.evidence.cost_of

    @property
    def bias(self) -> Bias:
        return self.evidence.remaining_bias

    def answer(self, safeguards: tuple[Safeguard, ...]) -> Plan | None:
        """The remedy for the first objection, or its verdict if there is none within the limits."""
        if (objection := first_objection(safeguards, self.evidence)) is None:
            return None
        if objection.changes:
            return Plan(None, objection.verdict, changes=objection.changes)
        if objection.level and self.finest >= self.limits.max_level:
            return Plan(None, objection.verdict.adding(advice.last_level(self.run)))
        if objection.level:
            found = self._order(self._deeper(self.done, objection.level - self.finest))
            return found if found.targets else Plan(None, found.verdict.adding(objection.message))
        if objection.batches and self._cost(objection.batches) <= self.limits.max_cost:
            return self._order(objection.batches)
        return Plan(None, objection.verdict)

    def meet_variance(self) -> Plan | None:
        """Equation (9). Meanwhile, only a bias that noise cannot explain adds levels."""
        variance = guarded_error_variance(self.table)
        if np.all(variance.sum(axis=0) <= self.budget):
            return None
        if self.run.traits.replicates:
            samples = doubled_samples(self.table, variance, self.budget)
        else:
            samples = guarded_samples(self.table, self.budget / self.policy.headroom)
        foreseen = float(samples @ self.table.cost[:, 0])
        if not foreseen <= self.limits.max_cost:
            return self._too_costly(foreseen)
        if samples.max() > _MAX_BATCHES * self.run.batch_size:
            return Plan(None, advice.too_many_batches(self.run.asked, foreseen))
        wanted = zip(map(self.run.batches_for, samples), self.done)
        targets = [min(batches, self.policy.growth * now) for batches, now in wanted]
        # Early corrections are noisy, and where levels hardly couple a needless one costs dearly.
        if np.any(self.bias.certain > self.allowed) and not self._is_dear():
            targets = self._deeper(targets, self._levels_for_bias())
        return self._order(targets, foreseen)

    def meet_bias(self) -> Plan | None:
        """Test (10), as `statistics.bias` extends it."""
        excess = self.bias.estimate / self.allowed
        if excess.max() <= 1:
            return None
        worst = int(np.argmax(excess))
        name, size = self.sampler.name_entry(worst), self.bias.estimate[worst]
        if self._has_stalled(worst):
            return Plan(None, advice.stalled(self.run, name, size))
        if self.finest >= self.limits.max_level:
            return Plan(None, advice.too_biased(self.run, name, size))
        deeper = self._deeper(self.done, self._levels_for_bias())
        return self._order(self._second_look(worst) or deeper)

    def look_ahead(self) -> Plan | None:
        """The bias passes. While levels are cheap, go on until it cannot be hiding in the noise."""
        if self.finest >= self.limits.max_level or not self.bias.at_most.any():
            return None
        targets = self._deeper(self.done, 1)
        batch = self._cost(targets) - self.run.cost
        price = max(batch, price_of_next_level(self.table, self.budget))
        paths = self.run.batch_size * self.run.batches_for(self.policy.pilot_samples)
        low, high = np.multiply(self.policy.cheap_steps, paths * self.run.traits.unit)
        # The less a look costs, the less suspicion it takes.
        if np.all(self.bias.at_most <= self.allowed * np.clip(price / low, 1 / 2, 1)):
            return None
        cheap = np.clip(least_cost(self.table, self.budget), low, high)
        is_worrying = np.any(self.bias.reported > self.policy.worrying * self.allowed)
        share = self.policy.worried_share if is_worrying else self.policy.look_ahead_share
        if price > max(cheap, share * self.run.cost):
            return None
        # A precaution must not be what takes a run over its limit.
        return self._order(targets) if 2 * (self.run.cost + price) <= self.limits.max_cost else None

    def choose_again(self, found: Plan) -> Plan | None:
        """Before more work, or giving up on it, see whether other choices would spare most."""
        if not found.foreseen:
            return None
        batches = found.targets or self.done[:1]
        graded = lambda evidence: uneven_error(evidence, batches, found.foreseen)
        areas = lambda evidence: missing_areas(evidence, found.foreseen)
        is_dear = is_long(self.evidence, found.foreseen)
        return self.answer((cusp, wild_slopes, graded, areas) if is_dear else (graded,))

    def _is_dear(self) -> bool:
        """Whether levels hardly couple, so that each costs more than the one before."""
        work = (self.table.variance * self.table.cost)[1:][-3:] @ (1 / self.budget)
        return bool(len(work) > 2 and work[-1] > self.policy.dear * work[0])

    def _second_look(self, entry: int) -> list[int] | None:
        """A dear level is no less noisy than the last, so first make sure that it is needed."""
        if not (self.bias.unsure[entry] and self._is_dear()):
            return None
        targets = self.done[:-3] + [2 * batches for batches in self.done[-3:]]
        most = 2 * (
            least_cost(self.table, self.budget) + price_of_next_level(self.table, self.budget)
        )
        return targets if self._cost(targets) <= most else None

    def _has_stalled(self, entry: int) -> bool:
        """Whether levels so fine that no early transient can be to blame still gain nothing.

        Detail in time makes corrections erratic on any level, so then there is no telling.
        """
        deep = self.run.traits.refinement**self.finest >= self.policy.stalled_steps
        deep &= not self.run.missed_bias(self.table)[entry]
        return deep and bool(self.bias.stalled[entry])

    def _levels_for_bias(self) -> int:
        if self.bias.unsure.any():  # noise may be all that makes the order look low
            return 1
        excess = np.max(self.bias.certain / self.allowed)
        return levels_lacking(self.evidence, excess, self.run.traits.weak_order)

    def _deeper(self, targets: list[int], levels: int) -> list[int]:
        room = max(0, self.limits.max_level - self.finest)
        return targets + [self.run.batches_for(self.policy.pilot_samples)] * min(levels, room)

    def _order(self, targets: list[int], foreseen: float = 0.0) -> Plan:
        cost = self._cost(targets)
        if cost > self.limits.max_cost:
            return self._too_costly(max(cost, foreseen))
        return Plan(targets, foreseen=max(cost, foreseen))

    def _too_costly(self, foreseen: float) -> Plan:
        verdict = advice.too_costly(self.run.asked, foreseen, self.limits.max_cost, self.run.cost)
        return Plan(None, verdict.adding(advice.rarity(self.table, self.sampler)), foreseen)

"""What to sample next: section 4.1 of Primožič, with safeguards.

The plan is a function of the moments alone, so a restarted run repeats it exactly.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxmlmc.drivers import advice
from jaxmlmc.drivers.run import Run
from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.statistics.allocation import (
    HEADROOM,
    doubled_samples,
    guarded_samples,
    least_cost,
    price_of_next_level,
)
from jaxmlmc.statistics.bias import Bias
from jaxmlmc.statistics.variance import (
    doubtful_entry,
    doubtful_levels,
    guarded_error_variance,
    support,
)

# Of tol^2, sampling may use 2/3 and the bias 1/4. The rest covers the errors of their estimates.
VARIANCE_SHARE, BIAS_SHARE = 2 / 3, 1 / 4
_EXACT_VARIANCE_SHARE = 0.8  # when there is no bias
PILOT_SAMPLES = 128

_MAX_GROWTH = 16  # per round, so that a poor early variance cannot order much needless work
_MAX_BATCHES = 2**32 - 1
_SEARCH_CALLS = 128  # of compiled code, when looking for rare events: a second or two
_HOPELESS_SUPPORT = 4.0
_LOOK_AHEAD_SHARE = 0.15  # of the run, for each level
_LOOK_AHEAD_STEPS = 2**7, 2**9  # in each path of one batch: always cheap; cheap beside any run
_DEAR = 2.2  # the growth of variance times cost over two levels
_STALLED_STEPS = 2**15  # for each step of level 0


class Limits(NamedTuple):
    max_level: int
    max_cost: float
    min_level: int = 0


class Plan(NamedTuple):
    """More batches, or a verdict: an empty message means converged."""

    targets: list[int] | None
    message: str = ""
    foreseen: float = 0.0  # the run's total cost, as far as one can tell now


def pilot_levels(sampler: Sampler, limits: Limits) -> int:
    """Enough for the bias test's three corrections, or two when levels are far apart."""
    if sampler.traits().is_exact:
        return 1
    return 1 + min(
        max(3 if sampler.traits().refinement == 2 else 2, limits.min_level), limits.max_level
    )


def plan(run: Run, sampler: Sampler, limits: Limits) -> Plan:
    """The first of these steps that has something to say decides the next round."""
    done, first = [level.batches for level in run.levels], pilot_levels(sampler, limits)
    if len(done) < first:
        return Plan(done + [run.batches_for(PILOT_SAMPLES)] * (first - len(done)))
    if message := advice.unfinished(run.levels):
        return Plan(None, message)
    planner = Planner(run, sampler, limits)
    return (
        planner.resolve_time()
        or planner.support_variance()
        or planner.meet_variance()
        or planner.meet_bias()
        or planner.look_ahead()
        or planner.meet_fewest()
        or Plan(None)
    )


def _calls(run: Run, sampler: Sampler, level: int) -> float:
    """Of compiled code, that a level has had."""
    per_call = sampler.traits().batching.per_call(sampler.cost(level), run.batch_size)
    return run.levels[level].batches / per_call


def has_searched(run: Run, sampler: Sampler, budget: np.ndarray) -> bool:
    """Whether the search for rare events on the doubtful levels has had its time.

    A run that is long anyway may take four times what it needs, if its support is under way.
    """
    table = run.table()
    levels, entry = np.flatnonzero(doubtful_levels(table)).tolist(), doubtful_entry(table)
    calls = sum(_calls(run, sampler, level) for level in levels)
    hopeless = entry is None or support(table)[entry] < _HOPELESS_SUPPORT
    return calls >= _SEARCH_CALLS and bool(hopeless or run.cost >= 4 * least_cost(table, budget))


class Planner:
    """The steps of `plan`. Each returns None if the run already meets its demand."""

    def __init__(self, run: Run, sampler: Sampler, limits: Limits) -> None:
        self.run, self.sampler, self.limits, self.table = run, sampler, limits, run.table()
        self.review = sampler.review()
        self.done, self.finest = [level.batches for level in run.levels], len(run.levels) - 1
        share = _EXACT_VARIANCE_SHARE if run.traits.is_exact else VARIANCE_SHARE
        self.budget, self.allowed = share * run.tol**2, BIAS_SHARE**0.5 * run.tol

    @functools.cached_property
    def bias(self) -> Bias:
        return self.run.bias(self.table)

    def resolve_time(self) -> Plan | None:
        """Corrections say nothing of what every mesh so far has stepped over."""
        excess = np.max(self.run.missed_bias(self.table) / self.allowed)
        if excess <= 1:
            return None
        if self.finest >= self.limits.max_level:
            return Plan(None, advice.unresolved(self.finest))
        lacking = self._levels_lacking(excess, order=2) if excess < np.inf else 1
        return self._order(self._deeper(self.done, lacking))

    def meet_variance(self) -> Plan | None:
        """Equation (9). Meanwhile, only a bias that noise cannot explain adds levels."""
        variance = guarded_error_variance(self.table)
        if np.all(variance.sum(axis=0) <= self.budget):
            return None
        if self.run.traits.replicates:
            samples = doubled_samples(self.table, variance, self.budget)
        else:
            samples = guarded_samples(self.table, self.budget / HEADROOM)
        foreseen = float(samples @ self.table.cost[:, 0])
        if not foreseen <= self.limits.max_cost:
            return self._too_costly(foreseen)
        if samples.max() > _MAX_BATCHES * self.run.batch_size:
            return Plan(None, advice.too_many_batches(foreseen))
        wanted = zip(map(self.run.batches_for, samples), self.done)
        targets = [min(batches, _MAX_GROWTH * now) for batches, now in wanted]
        # Early corrections are noisy, and where levels hardly couple a needless one costs dearly.
        biased = np.any(self.bias.certain > self.allowed) and not self._is_dear()
        if biased or self._is_too_coarse():
            targets = self._deeper(targets, self._levels_for_bias())
        return self._order(targets, foreseen)

    def support_variance(self) -> Plan | None:
        """A variance that rests on a few samples, or on none, is no variance yet."""
        doubtful = doubtful_levels(self.table)
        if not doubtful.any() or (self.table.is_constant() and self.review.is_certain()):
            return None
        targets = [now * 2 if more else now for now, more in zip(self.done, doubtful)]
        affordable = self._cost(targets) <= self.limits.max_cost
        if affordable and not has_searched(self.run, self.sampler, self.budget):
            return self._order(targets)
        return Plan(None, advice.unsupported(self.table, self.review))

    def meet_bias(self) -> Plan | None:
        """Test (10), as `statistics.bias` extends it."""
        excess, deepest = self.bias.estimate / self.allowed, self.finest >= self.limits.max_level
        if excess.max() <= 1 and not self._is_too_coarse():
            return None
        worst = int(np.argmax(excess))
        name, size = self.review.name_entry(worst), self.bias.estimate[worst]
        if excess[worst] > 1 and self._has_stalled(worst):
            return Plan(None, advice.stalled(name, size, self.finest))
        if not deepest:
            deeper = self._deeper(self.done, self._levels_for_bias())
            return self._order(self._second_look(worst) or deeper)
        if excess[worst] <= 1:
            return Plan(None, advice.too_coarse(self.finest))
        tol = self.run.tol[worst]
        return Plan(None, advice.too_biased(name, size, tol, self.finest, self.run.traits.deepest))

    def look_ahead(self) -> Plan | None:
        """The bias passes. While levels are cheap, go on until it cannot be hiding in the noise."""
        if self.finest >= self.limits.max_level or not self.bias.at_most.any():
            return None
        targets = self._deeper(self.done, 1)
        batch = self._cost(targets) - self.run.cost
        price = max(batch, price_of_next_level(self.table, self.budget))
        paths = self.run.batch_size * self.run.batches_for(PILOT_SAMPLES)
        low, high = np.multiply(_LOOK_AHEAD_STEPS, paths * self.review.unit)
        # The less a look costs, the less suspicion it takes.
        if np.all(self.bias.at_most <= self.allowed * np.clip(price / low, 1 / 2, 1)):
            return None
        cheap = np.clip(least_cost(self.table, self.budget), low, high)
        if price > max(cheap, _LOOK_AHEAD_SHARE * self.run.cost):
            return None
        # A precaution must not be what takes a run over its limit.
        return self._order(targets) if 2 * (self.run.cost + price) <= self.limits.max_cost else None

    def meet_fewest(self) -> Plan | None:
        """Even if they cost too much, take some: one event may change a relative tolerance."""
        samples = self.review.fewest_samples(self.table.mean.sum(axis=0), self.run.tol)
        if self.table.samples[0, 0] >= samples:
            return None
        targets, foreseen = [2 * self.done[0], *self.done[1:]], samples * self.sampler.cost(0)
        searched, most = _calls(self.run, self.sampler, 0) >= _SEARCH_CALLS, self.limits.max_cost
        if self._cost(targets) > most or (searched and foreseen > most):
            return Plan(None, advice.too_few(samples, self.review))
        return self._order(targets, foreseen)

    def _is_dear(self) -> bool:
        """Whether levels hardly couple, so that each costs more than the one before."""
        work = (self.table.variance * self.table.cost)[1:][-3:] @ (1 / self.budget)
        return bool(len(work) > 2 and work[-1] > _DEAR * work[0])

    def _second_look(self, entry: int) -> list[int] | None:
        """A dear level is no less noisy than the last, so first make sure that it is needed."""
        if not (self.bias.unsure[entry] and self._is_dear()) or self._is_too_coarse():
            return None
        targets = self.done[:-3] + [2 * batches for batches in self.done[-3:]]
        most = 2 * (
            least_cost(self.table, self.budget) + price_of_next_level(self.table, self.budget)
        )
        return targets if self._cost(targets) <= most else None

    def _is_too_coarse(self) -> bool:
        return self.review.is_too_coarse(self.finest, self.table.cost[-1, 0], self.allowed.min())

    def _has_stalled(self, entry: int) -> bool:
        """Whether levels so fine that no early transient can be to blame still gain nothing.

        Detail in time makes corrections erratic on any level, so then there is no telling.
        """
        deep = self.run.traits.refinement**self.finest >= _STALLED_STEPS
        deep &= not self.run.missed_bias(self.table)[entry]
        return deep and bool(self.bias.stalled[entry])

    def _levels_for_bias(self) -> int:
        if self.bias.unsure.any():  # noise may be all that makes the order look low
            return 1
        excess = np.max(self.bias.certain / self.allowed)
        return self._levels_lacking(excess, self.run.traits.weak_order)

    def _levels_lacking(self, excess: float, order: float) -> int:
        """How many an error needs even at its best order.

        Adding up to three at once saves rounds, unless each must be compiled.
        """
        lacking = np.log(max(1, excess)) / np.log(self.run.traits.refinement) / order
        return int(np.clip(lacking, 1, 1 if self.run.traits.static_level else 3))

    def _deeper(self, targets: list[int], levels: int) -> list[int]:
        room = max(0, self.limits.max_level - self.finest)
        return targets + [self.run.batches_for(PILOT_SAMPLES)] * min(levels, room)

    def _cost(self, targets: list[int]) -> float:
        each = [level.cost / level.batches for level in self.run.levels]
        new = range(len(each), len(targets))
        return float(
            np.dot(each + [self.run.batch_size * self.sampler.cost(n) for n in new], targets)
        )

    def _order(self, targets: list[int], foreseen: float = 0.0) -> Plan:
        cost = self._cost(targets)
        if cost > self.limits.max_cost:
            return self._too_costly(max(cost, foreseen))
        return Plan(targets, foreseen=max(cost, foreseen))

    def _too_costly(self, foreseen: float) -> Plan:
        run = self.run
        message = advice.too_costly(run.tol.min(), foreseen, self.limits.max_cost, run.cost)
        return Plan(None, f"{message} {advice.rarity(self.table, self.review)}".strip())

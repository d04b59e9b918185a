"""What to sample next: section 4.1 of Primožič, with safeguards.

The plan is a function of the moments alone, so a restarted run repeats it exactly.
"""

from typing import NamedTuple

import numpy as np

from jaxmlmc.drivers import advice
from jaxmlmc.drivers.run import Run
from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.statistics.allocation import (
    HEADROOM,
    bias_test_samples,
    doubled_samples,
    guarded_error_variance,
    optimal_samples,
)

# Of tol^2, sampling may use 2/3 and the bias 1/4. The rest covers the errors of their estimates.
VARIANCE_SHARE, BIAS_SHARE = 2 / 3, 1 / 4
PILOT_SAMPLES = 128

_MAX_GROWTH = 16  # per round, so that a poor early variance cannot order much needless work
_SEARCH_CALLS = 16  # per level, when looking for a rare event
_MAX_BATCHES = 2**32 - 1


class Limits(NamedTuple):
    max_level: int
    max_cost: float


class Plan(NamedTuple):
    """More batches, or a verdict: an empty message means converged."""

    targets: list[int] | None
    message: str = ""
    foreseen: float = 0.0  # the run's total cost, as far as one can tell now


def pilot_levels(sampler: Sampler, limits: Limits) -> int:
    """Enough for the bias test's three corrections, or two when levels are far apart."""
    return 1 + min(3 if sampler.traits().refinement == 2 else 2, limits.max_level)


def plan(run: Run, sampler: Sampler, limits: Limits) -> Plan:
    pilot = run.batches_for(PILOT_SAMPLES)
    done = [level.batches for level in run.levels]
    if len(done) < pilot_levels(sampler, limits):
        return Plan(done + [pilot] * (pilot_levels(sampler, limits) - len(done)))
    table = run.table()
    if message := advice.unfinished(run.levels):
        return Plan(None, message)
    if table.is_constant() and not sampler.is_certain():
        return _search(run, sampler, limits)

    error_variance, budget = guarded_error_variance(table), VARIANCE_SHARE * run.tol**2
    sampled = np.all(error_variance.sum(axis=0) <= budget)
    if sampled:
        samples = table.samples[:, 0].astype(float)
        targets = [run.batches_for(n) for n in bias_test_samples(table, run.traits.costly)]
        if targets != done and (cost := _cost(run, sampler, targets)) <= limits.max_cost:
            return Plan(targets, foreseen=cost)
    elif run.traits.replicates:
        samples = doubled_samples(table, error_variance, budget)
    else:
        samples = optimal_samples(table, error_variance, budget / HEADROOM)
    foreseen = float(samples @ table.cost[:, 0])
    if not foreseen <= limits.max_cost:
        return Plan(None, advice.too_costly(run.tol.min(), foreseen, limits.max_cost, run.cost))
    if samples.max() > _MAX_BATCHES * run.batch_size:
        limit = "more than 2^32 batches on one level. Raise tol or batch_size."
        return Plan(None, f"The projected cost of {foreseen:.3g} steps needs {limit}")
    targets = [min(run.batches_for(n), _MAX_GROWTH * now) for n, now in zip(samples, done)]

    # Until the variance is met, only a bias that noise cannot explain adds a level.
    bias, allowed, finest = run.bias(table), BIAS_SHARE**0.5 * run.tol, len(done) - 1
    certain = bias.at_least / allowed
    excess = bias.estimate / allowed if sampled else certain
    coarse = sampler.is_too_coarse(finest, table.cost[-1, 0], allowed.min())
    if (excess.max() > 1 or coarse) and finest < limits.max_level:
        lacking = _levels_lacking(sampler, max(1, certain.max()))
        targets += [pilot] * min(lacking, limits.max_level - finest)
    elif sampled and excess.max() > 1:
        worst = int(np.argmax(excess))
        name, size, tol = sampler.name_entry(worst), bias.estimate[worst], run.tol[worst]
        return Plan(None, advice.too_biased(name, size, tol, finest, run.traits.deepest))
    elif sampled and coarse:
        return Plan(None, advice.too_coarse(finest))
    elif sampled:
        return Plan(None)
    cost = _cost(run, sampler, targets)
    foreseen = max(cost, foreseen)
    if cost > limits.max_cost:
        return Plan(None, advice.too_costly(run.tol.min(), foreseen, limits.max_cost, run.cost))
    return Plan(targets, foreseen=foreseen)


def _levels_lacking(sampler: Sampler, excess: float) -> int:
    """How many levels a bias this far over its limit needs even at theory's rate.

    Adding up to three at once saves rounds, unless each must be compiled.
    """
    traits = sampler.traits()
    lacking = np.log(excess) / np.log(traits.refinement) / traits.weak_order
    return int(np.clip(lacking, 1, 1 if sampler.static_level else 3))


def _cost(run: Run, sampler: Sampler, targets: list[int]) -> float:
    each = [level.cost / level.batches for level in run.levels]
    each += [run.batch_size * sampler.cost(level) for level in range(len(each), len(targets))]
    return float(np.dot(each, targets))


def _search(run: Run, sampler: Sampler, limits: Limits) -> Plan:
    """Every sample so far is the same. That is no evidence of zero variance, so look further."""
    done = [level.batches for level in run.levels]
    most = [_SEARCH_CALLS * sampler.batches_per_call(n, run.batch_size) for n in range(len(done))]
    targets = [now * 4 if now < limit else now for now, limit in zip(done, most)]
    if targets != done and (cost := _cost(run, sampler, targets)) <= limits.max_cost:
        return Plan(targets, foreseen=cost)
    return Plan(None, advice.no_variation(sum(level.samples for level in run.levels)))

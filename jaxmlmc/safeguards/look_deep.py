"""Look deep: do a few paths far below the last level agree with the estimate?

The bias test extrapolates from the corrections so far. It is blind to whatever needs more steps
than the last level has: mass that takes many steps to arrive, detail in the state, a scheme that
sits on a fixed point. One batch on each of the next levels measures the bias instead, in two ways.
The sum of the corrections is sharp where levels couple well, and the fine values need no coupling.

Exact steps have no bias, so they are not looked at.
"""

import numpy as np

from jaxmlmc._support.settings import x64_enabled
from jaxmlmc.results.status import Status
from jaxmlmc.safeguards.looks import Looks
from jaxmlmc.safeguards.protocol import Evidence, Objection
from jaxmlmc.samplers.external import SolverError
from jaxmlmc.statistics.moments import Moments, Table
from jaxmlmc.statistics.variance import guarded_error_variance


def look_deep(evidence: Evidence) -> Objection | None:
    looks = evidence.looks
    if looks is None or evidence.run.traits.is_exact:
        return None
    policy = evidence.policy.look_deep
    budget = looks.budget(evidence.run, policy.share)
    levels, found = _look(evidence, looks, budget)
    if found and _is_uncoupled(found[-1], evidence):  # the bias may then fall just as slowly
        levels, found = _look(evidence, looks, max(budget, policy.uncoupled_look * looks.free))
    if not found:
        return None
    biases, errors = _measured_biases(evidence, Table.of(found, evidence.policy))
    allowed = policy.margin * evidence.bias + _rounding(evidence, levels)
    excess = (np.abs(biases) - looks.sure(biases.size) * errors) / allowed
    if not excess.max() > 1:
        return None
    # The first level that shows much of the bias is as far as the run must go for now.
    telling = excess > max(1, excess.max() / 2)
    way, place, entry = min(np.argwhere(telling).tolist(), key=lambda where: where[1])
    message = (
        f"A look at level {levels[place]} shows that {evidence.sampler.name_entry(entry)} has a "
        f"bias of about {abs(biases[way, place, entry]):.2g} on level {evidence.finest}, which the "
        "corrections so far do not show."
    )
    looks.needed = levels[place]
    return Objection(Status.MAX_LEVEL, message, level=looks.needed)


def _look(evidence: Evidence, looks: Looks, budget: float) -> tuple[range, list[Moments]]:
    """The levels that the budget buys, up to the first whose samples are broken."""
    traits, policy, start = evidence.run.traits, evidence.policy.look_deep, evidence.finest + 1
    depth = policy.compiled_levels if traits.static_level else policy.levels
    last, budget = min(traits.deepest, evidence.finest + depth), min(budget, evidence.max_cost)
    cost = lambda level: looks.size * evidence.sampler.cost(level)
    try:
        stop = start
        # A level's cost may itself take a pilot run, so that of the one before is tried first.
        while stop <= last and cost(stop - 1) <= budget and cost(stop) <= budget:
            budget, stop = budget - cost(stop), stop + 1
        levels = range(max(start, stop - 1) if traits.static_level else start, stop)
        found = looks.levels(levels)
    except (ValueError, TypeError, LookupError, SolverError, FloatingPointError):
        if not (traits.static_level or traits.is_external):
            raise
        return range(0), []  # the user's hierarchy does not go so deep
    is_whole = [np.isfinite(x.mean + x.centred[0]).all() and not x.unfinished for x in found]
    count = [*is_whole, False].index(False)
    return levels[:count], found[:count]


def _is_uncoupled(level: Moments, evidence: Evidence) -> bool:
    correction, fine = level.variance
    is_large = correction > evidence.policy.look_deep.uncoupled * fine
    return bool(np.any(is_large & (correction != fine)))


def _measured_biases(evidence: Evidence, deep: Table) -> tuple[np.ndarray, np.ndarray]:
    """The bias and its standard error, each as (way of measuring it, level, entry).

    The fine values of a level are pooled with those of the finer ones. One batch may miss the rare
    values that make a variance, so it is given at least the variance that the run has seen, and it
    does not count if a few samples make all of its own.
    """
    table = evidence.table
    summed = deep.mean.cumsum(axis=0), (deep.variance / deep.samples).cumsum(axis=0)
    seen = table.fine_variance.max(axis=0)
    variance = np.maximum(deep.fine_variance, seen) / deep.samples
    is_supported = deep.fine_kurtosis * evidence.policy.variance.support <= deep.samples
    counts = np.where(deep.fine_variance > 0, is_supported, seen == 0) & deep.has_fine_values()
    pooled = lambda x: (counts * x)[::-1].cumsum(axis=0)[::-1]
    count = np.maximum(pooled(1), 1)
    direct = (
        pooled(deep.fine_mean - evidence.value) / count,
        pooled(variance) / count**2 + guarded_error_variance(table).sum(axis=0),
    )
    return np.stack([summed[0], direct[0]]), np.sqrt([summed[1], direct[1]])


def _rounding(evidence: Evidence, levels: range) -> np.ndarray:
    """What the many steps of these levels may lose to float32. That is no bias of the run's."""
    traits, table = evidence.run.traits, evidence.table
    if x64_enabled() or traits.always_x64:
        return np.zeros(())
    steps = np.array([[evidence.sampler.cost(level) / traits.unit] for level in levels])
    size = np.hypot(table.fine_mean[-1], np.sqrt(table.fine_variance[-1]))
    return np.finfo(np.float32).eps * steps * size / evidence.policy.rounding.steps_per_nudge

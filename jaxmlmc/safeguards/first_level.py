"""Do the coarse levels cost more than they save?

They do if they are unstable, or hardly couple. A derivative in one node of a surface is such a
case: it is a narrow function of the state, which long steps do not resolve.
"""

import math

import numpy as np

from jaxmlmc.results.status import Status
from jaxmlmc.safeguards.choices import PILOT_LEVELS, choosable
from jaxmlmc.safeguards.protocol import Evidence, Objection
from jaxmlmc.samplers.auto import later_split
from jaxmlmc.statistics.allocation import continued, optimal_cost
from jaxmlmc.statistics.variance import doubtful_entry


def first_level(evidence: Evidence) -> Objection | None:
    """Start again from the level at which equation (9) gives the least cost, if that gains much."""
    if choosable(evidence.sampler) is None or not evidence.may("split"):
        return None
    first = _best_level(evidence, evidence.table.fine_variance)
    # Where fine values are missing, the corrections have stood in for them, which flatters a move.
    if first and not evidence.table.has_fine_values().all():
        first = _best_level(evidence, _fine_variances(evidence))
    if not first:
        return None
    split = later_split(evidence.run.traits.choices, first)
    return Objection(Status.UNSTABLE, "The coarse levels are of no use.", {"split": split})


def _best_level(evidence: Evidence, fine: np.ndarray) -> int:
    """The level to begin with, if the fine values have these variances."""
    run, table, policy = evidence.run, evidence.table, evidence.policy.second_thoughts
    present = optimal_cost(table.variance, table.cost, evidence.variance)
    if present < max(policy.trifling_calls * run.traits.batching.work, 2 * run.cost):
        return 0
    # If a few samples make a variance, a later level may look calm only by chance.
    is_rough = doubtful_entry(table) is not None
    gain = policy.rough_gain if is_rough else policy.gain
    foreseen = len(table.cost) + (0 if is_rough else _levels_to_come(evidence))

    def cost_from(first: int) -> float:
        """A new pilot may need levels that this run would not. They are taken to gain nothing."""
        extra = max(0, first + PILOT_LEVELS - foreseen)
        variances = continued(table.variance, 1, extra)[first:]
        variances[0] = fine[first]
        return optimal_cost(variances, continued(table.cost, 2, extra)[first:], evidence.variance)

    later = range(1, 1 + min(evidence.finest, run.traits.deepest - PILOT_LEVELS))
    first = min(later, key=cost_from, default=0)
    return first if first and gain * cost_from(first) <= present else 0


def _levels_to_come(evidence: Evidence) -> int:
    """How many more levels the bias is sure to need."""
    excess = np.max(evidence.remaining_bias.certain / evidence.bias)
    traits = evidence.run.traits
    return int(min(math.log2(max(1, excess)) / traits.weak_order, traits.deepest))


def _fine_variances(evidence: Evidence) -> np.ndarray:
    """The variance of the fine values on each level.

    Reverse mode differentiates the corrections alone, so it takes a look to find those of its
    gradient. They hardly depend on the level.
    """
    table, looks, level = evidence.table, evidence.looks, min(evidence.finest, PILOT_LEVELS - 1)
    if looks is None or (kernel := evidence.sampler.on(level).with_fine_values()) is None:
        return table.filled().fine_variance
    means = looks.once("fine values", lambda: looks.samples(kernel, level)[0])
    variance = means.var(axis=-1, ddof=1) * looks.size / means.shape[-1]
    return np.where(table.has_fine_values(), table.fine_variance, variance)

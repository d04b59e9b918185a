"""How far a sample variance can be trusted, and what to allow for the events that it missed.

A variance rests on N / kurtosis samples, its *support*: on all of them for a coin, and on one if
a single path makes it. Kurtosis times variance is the squared size of those that count.
"""

import numpy as np

from jaxmlmc._support.checks import namespace
from jaxmlmc.statistics.moments import Table
from jaxmlmc.statistics.rates import decay


def _doubts(table: Table) -> np.ndarray:
    """Each level's share of the error variance, over the support of its payoffs.

    Rare corrections are no doubt in themselves, since they are no larger than the payoff.
    """
    xp = namespace(table.mean)
    total = table.error_variance.sum(axis=0)
    share = table.error_variance / xp.where(total > 0, total, 1)
    return share * table.fine_kurtosis / table.samples


def support(table: Table) -> np.ndarray:
    """The support of each entry's error bar.

    It is the levels' harmonic mean, weighted by their shares.
    """
    with np.errstate(divide="ignore"):
        return 1 / _doubts(table).sum(axis=0)


def _events(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The squared size of a rare event on each level, and whether each entry's is known.

    A level with little support may not have met one, so it takes the other levels' size, halved
    for each that it is finer. On level 0 an event is a whole payoff, not a correction. An entry
    with little support, such as the far end of a ladder, takes the smallest known size among the
    entries that covers its own.
    """
    xp = namespace(table.mean)
    policy, own = table.policy.variance, table.kurtosis * table.variance
    size, halving = own.max(axis=0), 2.0 ** -np.arange(len(own))[:, None]
    coarser = xp.maximum.accumulate(own / halving) * halving
    others = xp.maximum(coarser, xp.maximum.accumulate(own[::-1])[::-1])
    thin = table.fine_kurtosis * policy.support > table.samples
    own = xp.where(table.variance > 0, xp.where(thin, others, own), size)
    payoffs = (table.fine_kurtosis * table.fine_variance).max(axis=0)
    is_whole = (np.arange(len(own)) == 0)[:, None] & (thin | (table.variance == 0))
    own = xp.where(is_whole, xp.maximum(own, payoffs), own)

    known = (size > 0) & (support(table) >= policy.support)
    order = xp.argsort(xp.where(known, size, np.inf))
    place = xp.searchsorted(xp.where(known, size, np.inf)[order] * policy.like_size, size)
    borrows = ~known & (place < known.sum())
    lender = order[xp.minimum(place, len(order) - 1)]
    return xp.where(borrows, xp.maximum(own, own[:, lender]), own), known | borrows | (size == 0)


def doubtful_entry(table: Table) -> int | None:
    """An entry whose events have no known size, if there is one.

    It is the best supported of them, which may vouch for the others once it has enough.
    """
    known = _events(table)[1]
    return None if known.all() else int(np.argmax(np.where(known, 0, support(table))))


def doubtful_levels(table: Table) -> np.ndarray:
    """Which levels need more samples for that entry. If no sample has varied yet, all do."""
    if (entry := doubtful_entry(table)) is None:
        return np.full(len(table.mean), table.is_constant())
    doubts = _doubts(table)[:, entry]
    return doubts >= doubts.max() * table.policy.variance.doubtful_share


def _unseen_jumps(table: Table) -> np.ndarray:
    """The sum of the squares of the jumps that each level's corrections may have missed.

    A fine and a coarse path may end on two sides of a threshold, as in the delta of a call. Until
    it meets such a pair, a level looks smooth. The chance of one is taken to fall like the step, so
    all levels together bound it. If none has met a jump, it may be as large as a payoff.
    """
    xp, signs = namespace(table.mean), table.policy.instability
    most, squares = table.policy.variance.unseen_events, table.kurtosis * table.variance
    is_rare = table.kurtosis[1:] > signs.high_kurtosis
    has_met = is_rare & (squares[1:] > signs.parted * table.variance[0])
    met = (has_met * table.samples[1:] / xp.maximum(table.kurtosis[1:], 1)).sum(axis=0)
    square = xp.where(met > 0, (has_met * squares[1:]).max(axis=0), squares[0])
    tries = table.samples[1:] / table.cost[1:]
    expected = (met + most) * tries / tries.sum()
    return xp.concatenate([0 * squares[:1], xp.minimum(expected, most) * square])


def unseen_error_variance(table: Table) -> np.ndarray:
    """What two more rare events would add to the variance of each level's mean."""
    squares = table.policy.variance.unseen_events * _events(table)[0]
    if table.may_jump and len(squares) > 1:
        squares = namespace(squares).maximum(squares, _unseen_jumps(table))
    return squares / table.samples.astype(float) ** 2


def guarded_error_variance(table: Table) -> np.ndarray:
    """The variance of each level's mean, allowing for what a finite sample may have missed.

    Besides unseen events, a level's variance is at least half of what the one before predicts.
    And it is doubled where the support is just enough, since skewed samples mostly fall short.
    """
    xp = namespace(table.mean)
    policy, variance = table.policy.variance, table.variance
    rate = xp.nan_to_num(decay(variance[1:], np.ones(1))[0], nan=policy.usual_beta)
    predicted = variance[1:-1] * 2.0 ** -xp.maximum(rate, policy.least_beta)
    floor = xp.concatenate([0 * variance[:2], predicted * policy.floor])
    with np.errstate(all="ignore"):
        lifted = table.error_variance * xp.maximum(1, floor / variance)
    lifted *= 1 + xp.minimum(policy.support * table.fine_kurtosis / table.samples, 2) ** 2
    return xp.where(variance > 0, lifted, 0) + unseen_error_variance(table)

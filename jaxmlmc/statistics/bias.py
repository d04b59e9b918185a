"""The bias that remains beyond the finest level.

If the corrections Y_l fall by a ratio r on each level, those still to come add up to a *tail*
Y_L r / (1 - r). That is test (10) of Primožič. Each of the last few levels gives its own estimate
of the tail, and their weighted mean is the likely bias.

But corrections can plunge, change sign and grow again, when a slower term takes over from a faster
one. Two precautions allow for that. Both sum a tail at half the order:

- The *slow tail* starts from the sizes of the last corrections, whatever their signs.
- The *misfit tail* starts from Y_l - r Y_(l-1), which is zero for a geometric sequence.

Arrays are (levels, entries) or (entries,), and no array holds level 0.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmlmc._support.checks import is_traced, namespace
from jaxmlmc.policy.runs import BiasTest
from jaxmlmc.statistics.moments import Table
from jaxmlmc.statistics.rates import decay, mean_weights
from jaxmlmc.statistics.variance import guarded_error_variance


class Bias(NamedTuple):
    """What the corrections say of the bias of each entry.

    Attributes:
        certain: a lower bound that noise cannot explain, even on a level's first batch.
        at_least: a lower bound that more samples are unlikely to explain away.
        estimate: the figure that must be within the tolerance.
        at_most: what the samples cannot yet rule out.
        reported: the likely bias, its standard error and the misfit tail together.
        stalled: whether the corrections have all but stopped falling.
        unsure: whether they seem to fall slowly, but the last ones are close to their noise.
    """

    certain: np.ndarray
    at_least: np.ndarray
    estimate: np.ndarray
    at_most: np.ndarray
    reported: np.ndarray
    stalled: np.ndarray
    unsure: np.ndarray


def remaining_bias(table: Table, refinement: int, weak_order: float, eps: float = 0.0) -> Bias:
    """Judge the bias of a level table.

    Args:
        refinement: the ratio of the steps of neighbouring levels.
        weak_order: the order that theory expects. It is infinite if there is no bias.
        eps: the precision of the paths. Corrections that rounding explains refute no order.
    """
    xp = namespace(table.mean)
    levels, none = _informative(table), np.zeros(table.mean.shape[1])
    policy = _for_many_entries(table.policy.bias, len(none))
    if weak_order == np.inf or not len(levels):
        bound = none if weak_order == np.inf else none + np.inf
        return Bias(none, none, bound, bound, bound, none > 0, none > 0)

    mean, sizes = table.mean[levels], xp.abs(table.mean[levels])
    # The cautious error allows for events that no sample has met, and the plain one does not.
    error = xp.sqrt(guarded_error_variance(table)[levels])
    plain_error = xp.sqrt(table.error_variance[levels])
    rounding = policy.roundings * eps * xp.sqrt(table.fine_mean**2 + table.fine_variance)[levels]
    order = _order(mean * (sizes > rounding), error, refinement, weak_order, policy)
    tails = _Tails(float(refinement) ** -order, policy)

    likely, likely_error = _weighted_mean(tails.geometric(mean), tails.geometric(error))
    reported = xp.abs(likely) + likely_error + tails.misfit(mean, policy.usual * plain_error)
    slow = lambda sizes: tails.slow(sizes) / policy.slow_allowance
    certain = xp.maximum(slow(sizes - policy.sure * error), tails.misfit(mean, policy.sure * error))
    at_least = xp.maximum(certain, slow(sizes - policy.likely * error))

    lowest = policy.stalled_order * min(weak_order, 1)
    is_flat = sizes[-2:].sum(axis=0) > refinement ** (-2 * lowest) * sizes[-4:-2].sum(axis=0)
    return Bias(
        certain=certain,
        at_least=at_least,
        estimate=xp.maximum(xp.abs(likely), at_least),
        at_most=xp.maximum(slow(sizes + table.policy.bias.sure * plain_error), reported),
        reported=reported,
        stalled=is_flat & (order < lowest),
        unsure=(order < weak_order) & xp.any(sizes[-2:] < policy.sure * error[-2:], axis=0),
    )


def _for_many_entries(policy: BiasTest, entries: int) -> BiasTest:
    """Thresholds that chance passes no more often in any of these entries than in one of a few.

    Otherwise some entry would always seem to converge slowly, and no run with many would end.
    """
    more = 2 * math.log(max(1, entries / policy.few_entries))
    thresholds = policy.usual, policy.likely, policy.clear, policy.sure
    usual, likely, clear, sure = (math.sqrt(errors**2 + more) for errors in thresholds)
    return policy._replace(usual=usual, likely=likely, clear=clear, sure=sure)


def _informative(table: Table) -> np.ndarray:
    """The levels above 0, less any that only repeat their predecessor before a later one moves on.

    Adaptive meshes do that, and those exact zeros would outweigh the corrections that have noise.
    """
    if is_traced(table.mean):  # which those of adaptive meshes never are
        return np.arange(1, len(table.mean))
    moved = [mean.any() or variance.any() for mean, variance in zip(table.mean, table.variance)]
    return np.array([n for n in range(1, len(moved)) if moved[n] or not any(moved[n:])], int)


def _order(
    mean: np.ndarray, error: np.ndarray, refinement: int, expected: float, policy: BiasTest
) -> np.ndarray:
    """Theory's order, unless a fit refutes it. Then it is that fit less its standard error."""
    xp, bits = namespace(mean), math.log2(refinement)
    is_clear = xp.abs(mean) > policy.clear * error
    weights = mean_weights(mean, error**2, policy.scatter) * is_clear
    order = xp.full(mean.shape[1], expected)
    for last in policy.fits:
        fit, spread = (x / bits for x in decay(xp.abs(mean[-last:]), weights[-last:]))
        is_refuted = fit + policy.clear * spread < expected
        order = xp.where(is_refuted, xp.minimum(order, fit - spread), order)
    least = xp.maximum(_fall_into_the_noise(mean, error, is_clear) / bits, policy.slowest_order)
    return xp.maximum(order, xp.minimum(least, expected))


def _fall_into_the_noise(mean: np.ndarray, error: np.ndarray, is_clear: np.ndarray) -> np.ndarray:
    """The least fall in bits for each level, since the last correction clear of its noise.

    The fits ignore the corrections after it, but their being so small is evidence too.
    """
    xp = namespace(mean)
    since = xp.argmax(is_clear[::-1], axis=0)  # levels. It is 0 if the last is clear, or none is.
    start = (xp.abs(mean) - error)[-1 - since, np.arange(mean.shape[1])]
    end = (xp.abs(mean) + error)[-1]
    with np.errstate(all="ignore"):
        return xp.where((since > 0) & (end > 0), xp.log2(start / end) / since, 0)


class _Tails(NamedTuple):
    """Sums over the levels beyond the finest, for corrections that fall by `ratio` on each."""

    ratio: np.ndarray
    policy: BiasTest

    def geometric(self, corrections: np.ndarray) -> np.ndarray:
        """The tail as each of the last levels sees it."""
        last = corrections[-self.policy.views :]
        return last * self.ratio ** np.arange(len(last), 0, -1)[:, None] / (1 - self.ratio)

    def slow(self, sizes: np.ndarray) -> np.ndarray:
        """The largest of those at half the order. A negative size counts as zero."""
        xp = namespace(sizes)
        slower = self._replace(ratio=xp.sqrt(self.ratio))
        return slower.geometric(xp.maximum(sizes, 0)).max(axis=0, initial=0)

    def misfit(self, mean: np.ndarray, error: np.ndarray) -> np.ndarray:
        """What the geometric tail leaves out, once each misfit's own error is taken off."""
        xp = namespace(mean)
        noise = xp.hypot(error[1:], self.ratio * error[:-1])
        misfits = xp.abs(mean[1:] - self.ratio * mean[:-1]) - noise
        return self.slow(misfits[1 - self.policy.views :]) / (1 - self.ratio)


def _weighted_mean(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean with inverse variances as weights, and its standard error."""
    xp = namespace(values)
    least = errors.min(axis=0) + np.finfo(errors.dtype).tiny
    weights = (least / xp.maximum(errors, least)) ** 2
    total = weights.sum(axis=0)
    return (weights * values).sum(axis=0) / total, errors.min(axis=0) / xp.sqrt(total)

"""The bias that remains beyond the finest level.

Corrections that fall like h^order leave a geometric tail: test (10) of Primožič. But they can
plunge, change sign and grow again, when a slower term takes over from a faster one. So the tail
is also summed at half the order, from the sizes of the last corrections whatever their signs.
"""

from typing import NamedTuple

import numpy as np

from jaxmlmc.statistics.moments import Table
from jaxmlmc.statistics.rates import decay, mean_weights
from jaxmlmc.statistics.variance import guarded_error_variance

_VIEWS = 3  # the last levels, from each of which the tail is seen
_FITS = (2, 4, 6)  # the last levels, over which the order is fitted
_STALLED = 0.3  # an order that is too low to wait for
_SLOWEST = 0.1  # the order given to corrections that do not fall at all
_ROUNDINGS = 128


class Bias(NamedTuple):
    """For each entry. The first four are tests, to be set against the bias that is allowed."""

    certain: np.ndarray  # what noise cannot explain, even on a level's first batch
    at_least: np.ndarray  # what more samples would not explain away
    estimate: np.ndarray
    at_most: np.ndarray  # what the samples cannot rule out
    reported: np.ndarray  # the geometric tail, its standard error, and its misfit
    stalled: np.ndarray  # whether the corrections have all but stopped falling
    unsure: np.ndarray  # whether they seem to fall slowly, but the last are near their noise


def _informative(table: Table) -> list[int]:
    """The levels above 0, less any that only repeat their predecessor before a later one moves on.

    Adaptive meshes do that, and those exact zeros would outweigh the corrections that have noise.
    """
    moved = [mean.any() or variance.any() for mean, variance in zip(table.mean, table.variance)]
    return [n for n in range(1, len(moved)) if moved[n] or not any(moved[n:])]


def _order(mean: np.ndarray, error: np.ndarray, refinement: int, expected: float) -> np.ndarray:
    """Theory's order, unless a fit refutes it. Then it is that fit less its standard error."""
    weights = mean_weights(mean, error**2) * (np.abs(mean) > 2 * error)
    order = np.full(mean.shape[1], expected)
    for last in _FITS:
        fit, spread = np.divide(decay(np.abs(mean[-last:]), weights[-last:]), np.log2(refinement))
        order = np.where(fit + 2 * spread < expected, np.minimum(order, fit - spread), order)
    order = np.maximum(
        order, np.minimum(_order_into_the_noise(mean, error) / np.log2(refinement), expected)
    )
    return np.maximum(order, min(_SLOWEST, expected))


def _order_into_the_noise(mean: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The least fall per level, in bits, from the last correction that stands out of its noise.

    The fits ignore the corrections after it, but their being so small is evidence too.
    """
    is_clear, entries = np.abs(mean) > 2 * error, np.arange(mean.shape[1])
    since = np.argmax(is_clear[::-1], axis=0)  # levels. It is 0 if the last is clear, or none is.
    start, end = (np.abs(mean) - error)[-1 - since, entries], (np.abs(mean) + error)[-1]
    with np.errstate(all="ignore"):
        return np.where((since > 0) & (end > 0), np.log2(start / end) / since, 0)


def _tails(corrections: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """The sum beyond the finest level, if each of the last corrections goes on geometrically."""
    last = corrections[-_VIEWS:]
    return last * ratio ** np.arange(len(last), 0, -1)[:, None] / (1 - ratio)


def _pooled(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean with inverse variances as weights, and its standard error."""
    least = errors.min(axis=0) + np.finfo(float).tiny
    weights = (least / np.maximum(errors, least)) ** 2
    total = weights.sum(axis=0)
    return (weights * values).sum(axis=0) / total, errors.min(axis=0) / np.sqrt(total)


def _slow_tail(sizes: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """The largest of `_tails` at half the order."""
    return _tails(np.maximum(sizes, 0), np.sqrt(ratio)).max(axis=0, initial=0)


def _misfit_tail(mean: np.ndarray, error: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """What the geometric tail leaves out, if the last corrections' misfits go on at half the order.

    A misfit is a correction less `ratio` times the one before. Its error is taken off.
    """
    misfits = np.abs(mean[1:] - ratio * mean[:-1]) - np.hypot(error[1:], ratio * error[:-1])
    return _slow_tail(misfits[1 - _VIEWS :], ratio) / (1 - ratio)


def remaining_bias(table: Table, refinement: int, weak_order: float, eps: float = 0.0) -> Bias:
    """`eps` is the paths' precision. Corrections that rounding explains refute no order."""
    if weak_order == np.inf:
        none = np.zeros(table.mean.shape[1])
        return Bias(none, none, none, none, none, none > 0, none > 0)
    levels = _informative(table)
    mean, error = table.mean[levels], np.sqrt(guarded_error_variance(table)[levels])
    if not len(mean):
        unknown, none = np.full(table.mean.shape[1], np.inf), np.zeros(table.mean.shape[1])
        return Bias(none, none, unknown, unknown, unknown, none > 0, none > 0)
    rounding = _ROUNDINGS * eps * np.sqrt(table.fine_mean**2 + table.fine_variance)[levels]
    order = _order(mean * (np.abs(mean) > rounding), error, refinement, weak_order)
    ratio, seen_error = float(refinement) ** -order, np.sqrt(table.error_variance[levels])
    likely, likely_error = _pooled(_tails(mean, ratio), _tails(error, ratio))
    reported = np.abs(likely) + likely_error + _misfit_tail(mean, seen_error, ratio)
    # The slow tail is a precaution, so it may be twice as large as the bias is allowed to be.
    beyond = lambda errors: _slow_tail(np.abs(mean) - errors * error, ratio) / 2
    certain = np.maximum(beyond(3), _misfit_tail(mean, 3 * error, ratio))
    at_least = np.maximum(certain, beyond(1.5))
    at_most = np.maximum(_slow_tail(np.abs(mean) + 3 * seen_error, ratio) / 2, reported)
    slow, sizes = _STALLED * min(weak_order, 1), np.abs(mean)
    flat = sizes[-2:].sum(axis=0) > refinement ** (-2 * slow) * sizes[-4:-2].sum(axis=0)
    estimate = np.maximum(np.abs(likely), at_least)
    unsure = (order < weak_order) & np.any(sizes[-2:] < 3 * error[-2:], axis=0)
    return Bias(certain, at_least, estimate, at_most, reported, flat & (order < slow), unsure)

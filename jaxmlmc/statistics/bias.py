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
_SLOWEST = 0.1  # the order given to corrections that do not fall at all


class Bias(NamedTuple):
    """Sizes for each entry, in the units in which the tolerance allows a bias of tol / 2."""

    at_least: np.ndarray  # what more samples would not explain away
    estimate: np.ndarray
    at_most: np.ndarray  # what the samples cannot rule out
    reported: np.ndarray
    order: np.ndarray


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
    return np.maximum(order, min(_SLOWEST, expected))


def _tails(corrections: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """The sum beyond the finest level, if each of the last corrections starts a geometric series."""
    last = corrections[-_VIEWS:]
    return last * ratio ** np.arange(len(last), 0, -1)[:, None] / (1 - ratio)


def _pooled(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean with inverse variances as weights, and its standard error."""
    least = errors.min(axis=0) + np.finfo(float).tiny
    weights = (least / np.maximum(errors, least)) ** 2
    total = weights.sum(axis=0)
    return (weights * values).sum(axis=0) / total, errors.min(axis=0) / np.sqrt(total)


def remaining_bias(table: Table, refinement: int, weak_order: float) -> Bias:
    levels = _informative(table)
    mean, error = table.mean[levels], np.sqrt(guarded_error_variance(table)[levels])
    if not len(mean):
        unknown = np.full(table.mean.shape[1], np.inf)
        return Bias(np.zeros_like(unknown), unknown, unknown, unknown, unknown)
    order = _order(mean, error, refinement, weak_order)
    ratio = float(refinement) ** -order
    likely, likely_error = _pooled(_tails(mean, ratio), _tails(error, ratio))
    # Being a precaution, the slow tail may be twice as large as the likely one is allowed to be.
    slow_tail = lambda sizes: _tails(np.maximum(sizes, 0), np.sqrt(ratio)).max(axis=0) / 2
    at_least = slow_tail(np.abs(mean) - 1.5 * error)
    at_most = slow_tail(np.abs(mean) + 3 * np.sqrt(table.error_variance[levels]))
    estimate = np.maximum(np.abs(likely), at_least)
    return Bias(
        at_least, estimate, at_most, np.maximum(estimate + likely_error, at_most / 2), order
    )

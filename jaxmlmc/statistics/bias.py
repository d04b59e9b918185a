"""The bias that remains beyond the finest level."""

from typing import NamedTuple

import numpy as np

from jaxmlmc.statistics.allocation import guarded_error_variance
from jaxmlmc.statistics.moments import Table
from jaxmlmc.statistics.rates import decay, mean_weights

_SLOWEST = 0.25  # the lowest order that we extrapolate with
_TINY = np.finfo(float).tiny
_SIGNIFICANT = 3.0  # standard errors


class Bias(NamedTuple):
    estimate: np.ndarray
    at_least: np.ndarray  # what more samples would not explain away
    reported: np.ndarray  # the estimate plus its own standard error


def _order(mean: np.ndarray, error: np.ndarray, refinement: int, expected: float) -> np.ndarray:
    """Alpha for each entry: theory's value, unless the corrections show a slower decay."""
    clear = np.abs(mean) > _SIGNIFICANT * error
    latest = clear & (np.cumsum(clear[::-1], axis=0)[::-1] <= 4)
    slope, slope_error = decay(np.abs(mean), mean_weights(mean, error**2) * latest)
    fitted = np.where(np.isnan(slope), expected, (slope + slope_error) / np.log2(refinement))
    order = np.clip(fitted, _SLOWEST, expected)

    # Corrections that change sign, or fall ever faster as they are about to, come from two
    # terms that cancel. The slower one takes over later.
    signs = np.sign(mean[-3:]) * clear[-3:]
    unsettled = (signs.max(axis=0) > 0) & (signs.min(axis=0) < 0)
    if len(mean) >= 3:
        with np.errstate(all="ignore"):
            steady = mean[-2] ** 2 / np.abs(mean[-3])
            spread = steady * np.hypot(2 * error[-2] / mean[-2], error[-3] / mean[-3])
            plunging = np.abs(mean[-1]) + 2 * np.hypot(error[-1], spread) < 0.7 * steady
        unsettled |= plunging & clear[-3] & clear[-2]
    return np.where(unsettled, np.minimum(order, _SLOWEST), order)


def remaining_bias(table: Table, refinement: int, weak_order: float) -> Bias:
    """Sum the geometric tail of the corrections, as seen from each of the last three levels.

    This extends test (10) of Primožič. The estimate is the larger of the three views' weighted
    mean, which is right when noise dominates, and the largest of them less two standard errors,
    which is right when they disagree.
    """
    mean, error = table.mean[1:], np.sqrt(guarded_error_variance(table)[1:])
    if not len(mean):
        unknown = np.full(table.mean.shape[1], np.inf)
        return Bias(unknown, np.zeros_like(unknown), unknown)
    ratio = float(refinement) ** -_order(mean, error, refinement, weak_order)
    tail = ratio ** np.arange(len(mean), 0, -1)[-3:, None] / (1 - ratio)
    views, noise = mean[-3:] * tail, error[-3:] * tail
    weights = ((noise.min(axis=0) + _TINY) / (noise + _TINY)) ** 2
    pooled = np.abs((weights * views).sum(axis=0)) / weights.sum(axis=0)
    at_least = np.maximum(np.abs(views) - 2 * noise, 0).max(axis=0)
    estimate = np.maximum(pooled, at_least)
    return Bias(estimate, at_least, estimate + noise.min(axis=0) / np.sqrt(weights.sum(axis=0)))

"""The bias that remains beyond the finest level."""

from typing import NamedTuple

import numpy as np

from jaxmlmc.statistics.allocation import guarded_error_variance
from jaxmlmc.statistics.moments import Table
from jaxmlmc.statistics.rates import decay, mean_weights

_SLOWEST = 0.25  # the lowest order that we extrapolate with
_SIGNIFICANT = 3.0  # standard errors
_TINY = np.finfo(float).tiny


class Bias(NamedTuple):
    estimate: np.ndarray
    at_least: np.ndarray  # what more samples would not explain away
    reported: np.ndarray  # the estimate plus its own standard error

    def or_larger(self, other: "Bias") -> "Bias":
        return Bias(*map(np.maximum, self, other))


def _informative(table: Table) -> list[int]:
    """The levels above 0, less any that only repeat their predecessor before a later one moves on.

    Adaptive meshes do that, and those exact zeros would outweigh the corrections that have noise.
    """
    moved = [mean.any() or variance.any() for mean, variance in zip(table.mean, table.variance)]
    return [n for n in range(1, len(moved)) if moved[n] or not any(moved[n:])]


def _order(mean: np.ndarray, error: np.ndarray, refinement: int, expected: float) -> np.ndarray:
    """Alpha for each entry: theory's value, unless the corrections show a slower decay."""
    clear = np.abs(mean) > _SIGNIFICANT * error
    latest = clear & (np.cumsum(clear[::-1], axis=0)[::-1] <= 4)
    slope, slope_error = decay(np.abs(mean), mean_weights(mean, error**2) * latest)
    fitted = np.where(np.isnan(slope), expected, (slope + slope_error) / np.log2(refinement))
    return np.clip(fitted, _SLOWEST, expected)


def _cancelling_tail(mean: np.ndarray, error: np.ndarray, fast: float) -> Bias:
    """The tail of A h^alpha + B h^(alpha / 2) through the last two corrections, less its noise.

    It is zero unless A and B have opposite signs. It magnifies noise sixfold and would add levels
    for ever, so one of the last three corrections must also stand clear of its own.
    """
    slow = fast**0.5
    weights = np.array([-fast * slow, fast + slow - fast * slow]) / ((1 - fast) * (1 - slow))
    opposed = np.sign(mean[-1] - fast * mean[-2]) == np.sign(mean[-1] - slow * mean[-2])
    clear = (np.abs(mean) > _SIGNIFICANT * error)[-3:].any(axis=0)
    tail = np.abs(weights @ mean[-2:]) * (opposed & clear)
    estimate = tail - np.sqrt(weights**2 @ error[-2:] ** 2)
    return Bias(estimate, np.zeros_like(tail), np.minimum(tail, 2 * estimate))


def remaining_bias(table: Table, refinement: int, weak_order: float) -> Bias:
    """Sum the geometric tail of the corrections, as seen from each of the last three levels.

    This extends test (10) of Primožič. The estimate is the larger of the three views' weighted
    mean, which is right when noise dominates, and the largest of them less two standard errors,
    which is right when they disagree. Corrections that fall towards zero may be two terms that
    cancel, of which the slower takes over later, so that tail is extrapolated too.
    """
    levels = _informative(table)
    mean, error = table.mean[levels], np.sqrt(guarded_error_variance(table)[levels])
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
    bias = Bias(estimate, at_least, estimate + noise.min(axis=0) / np.sqrt(weights.sum(axis=0)))
    if len(mean) == 1:
        return bias
    return bias.or_larger(_cancelling_tail(mean, error, refinement**-weak_order))

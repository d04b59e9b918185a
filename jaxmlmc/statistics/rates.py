"""Fitted rates of convergence."""

from typing import NamedTuple

import numpy as np

from jaxmlmc._support.checks import namespace
from jaxmlmc.statistics.moments import Table


class Rates(NamedTuple):
    """The rates in the step h: |mean| ~ h^alpha, variance ~ h^beta, cost ~ h^-gamma."""

    alpha: float
    beta: float
    gamma: float


def decay(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, minus the slope of log2(values) per row, and its standard error.

    `weights` are inverse variances of the logarithms. Too few usable rows give NaN.
    """
    xp = namespace(values)
    weights = xp.where(values > 0, weights, 0)
    logs, rows = xp.log2(xp.where(values > 0, values, 1)), np.arange(len(values))[:, None]
    with np.errstate(all="ignore"):
        centred = rows - (weights * rows).sum(axis=0) / weights.sum(axis=0)
        spread = xp.where((weights > 0).sum(axis=0) > 1, (weights * centred**2).sum(axis=0), np.nan)
        return -(weights * centred * logs).sum(axis=0) / spread, spread**-0.5


def mean_weights(mean: np.ndarray, error_variance: np.ndarray, scatter: float) -> np.ndarray:
    """The weights with which to fit log2 |mean|, which has a `scatter` of its own about a line."""
    xp = namespace(mean)
    with np.errstate(all="ignore"):
        return xp.nan_to_num(1 / (error_variance / (mean * np.log(2)) ** 2 + scatter**2))


def fit_rates(table: Table, refinement: int) -> Rates:
    """The rates over the finer two thirds of the levels, with the entries of an array pooled."""
    first = max(1, round((len(table.mean) - 1) / 3))
    pooled = lambda squares: squares[first:].mean(axis=1, keepdims=True)
    mean, ones = np.sqrt(pooled(table.mean**2)), np.ones(1)
    slopes = (
        decay(mean, mean_weights(mean, pooled(table.error_variance), table.policy.bias.scatter))[0],
        decay(pooled(table.variance), ones)[0],
        -decay(pooled(table.cost), ones)[0],
    )
    return Rates(*(slope.item() / float(np.log2(refinement)) for slope in slopes))

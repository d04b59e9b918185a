"""How many samples each level needs."""

import numpy as np

from jaxmlmc.statistics.moments import Table
from jaxmlmc.statistics.rates import decay

# We expect the variance of a randomised Sobol mean to fall like N^-1.5, between the rates for
# a jump and for a smooth function. A wrong guess costs one more round, not accuracy.
_SOBOL_RATE = 1.5
_UNSEEN_EVENTS = 2.0
_BIAS_TEST_WORK = 2**14  # in samples of level 0; the default pilot spends this on level 2

HEADROOM = 1.03  # aiming this far below a variance budget saves a last, tiny round


def guarded_error_variance(table: Table) -> np.ndarray:
    """The variance of each level's mean, allowing for what a finite sample may have missed.

    A level's variance is at least half of what the level before it predicts. And each level
    is charged with two more rare events, of the size seen on it (kurtosis times variance is
    that size squared) or, if it has seen none, on any level.
    """
    variance = table.variance
    rate = np.nan_to_num(decay(variance[1:], np.ones(1))[0], nan=2.0)
    floor = np.zeros_like(variance)
    floor[2:] = variance[1:-1] * 2.0 ** -np.maximum(rate, 0.5) / 2
    with np.errstate(all="ignore"):
        lifted = table.error_variance * np.maximum(1, floor / variance)
    event = table.kurtosis * variance
    event = np.where(variance > 0, event, event.max(axis=0))
    return (
        np.where(variance > 0, lifted, 0)
        + _UNSEEN_EVENTS * event / table.samples.astype(float) ** 2
    )


def optimal_samples(table: Table, error_variance: np.ndarray, budget: np.ndarray) -> np.ndarray:
    """The cheapest sample counts, none below the present ones, that bring variances in budget.

    This is equation (9) of Primožič for the most demanding entry of each level, scaled back
    as far as the surplus on other levels and entries allows.
    """
    samples = table.samples.astype(float)
    variance = error_variance * samples / budget
    optimum = np.sqrt(variance / table.cost) * np.sqrt(variance * table.cost).sum(axis=0)
    enough = optimum.max(axis=1, keepdims=True)
    factors = 2.0 ** np.linspace(-2, 0, 33)[:, None, None]
    candidates = np.maximum(samples, factors * enough)
    passes = (variance / candidates).sum(axis=1).max(axis=1) <= 1
    return candidates[np.argmax(passes) if passes.any() else -1, :, 0]


def bias_test_samples(table: Table, costly: bool) -> np.ndarray:
    """Sample counts with a floor, a power of two, on the two levels that decide the bias test.

    The optimum leaves their means too noisy to show a change of sign, so each gets a small, fixed
    amount of work. If samples are `costly`, that is at most what the coarser levels have had.
    """
    samples, cost = table.samples[:, 0].astype(float), table.cost[:, 0]
    work, coarser = _BIAS_TEST_WORK * cost[0], samples[:-2] @ cost[:-2]
    if coarser:
        floor = (min(work, coarser) if costly else work) / cost[-2:]
        samples[-2:] = np.maximum(samples[-2:], 2 ** np.round(np.log2(floor)))
    return samples


def doubled_samples(table: Table, error_variance: np.ndarray, budget: np.ndarray) -> np.ndarray:
    """Sample counts for Sobol points, which are balanced only at powers of two.

    As in Giles and Waterhouse, the level that gains the most variance for its cost doubles next.
    """
    samples, share = table.samples[:, 0].astype(float), error_variance / budget
    while (total := share.sum(axis=0)).max() > 1 and samples.max() < 1e100:
        level = np.argmax(share[:, np.argmax(total)] / (samples * table.cost[:, 0]))
        samples[level] *= 2
        share[level] *= 2**-_SOBOL_RATE
    return samples

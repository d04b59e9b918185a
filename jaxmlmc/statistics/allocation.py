"""How many samples each level needs."""

import numpy as np

from jaxmlmc.statistics.moments import Table
from jaxmlmc.statistics.variance import guarded_error_variance, unseen_error_variance


def optimal_samples(table: Table, error_variance: np.ndarray, budget: np.ndarray) -> np.ndarray:
    """The cheapest sample counts, none below the present ones, that bring variances in budget.

    This is equation (9) of Primožič for the most demanding entry of each level, scaled back
    as far as the surplus on other levels and entries allows.
    """
    samples = table.samples.astype(float)
    variance = error_variance * samples / budget
    optimum = np.sqrt(variance / table.cost) * np.sqrt(variance * table.cost).sum(axis=0)
    enough = optimum.max(axis=1, keepdims=True)
    # From a quarter of that up to all of it, in steps of about 4%.
    factors = 2.0 ** np.linspace(-2, 0, 33)[:, None, None]
    candidates = np.maximum(samples, factors * enough)
    passes = (variance / candidates).sum(axis=1).max(axis=1) <= 1
    return candidates[np.argmax(passes) if passes.any() else -1, :, 0]


def guarded_samples(table: Table, budget: np.ndarray) -> np.ndarray:
    """`optimal_samples` for the guarded variance, whose charge for unseen events falls like N^-2.

    Few samples make that charge huge, so it is taken at the counts that it alone would need.
    """
    samples, unseen = table.samples.astype(float), unseen_error_variance(table)
    charge = unseen * samples**2 / budget
    alone = np.cbrt(charge / table.cost) * np.sqrt(np.cbrt(charge * table.cost**2).sum(axis=0))
    alone = np.maximum(alone.max(axis=1, keepdims=True), samples)
    variance = guarded_error_variance(table) - unseen * (1 - samples / alone)
    return np.maximum(optimal_samples(table, np.maximum(variance, 0), budget), alone[:, 0])


def least_cost(table: Table, budget: np.ndarray) -> float:
    """What the most demanding entry would cost at equation (9)'s optimum."""
    return float(np.max(_roots(table).sum(axis=0) ** 2 / budget))


def price_of_next_level(table: Table, budget: np.ndarray) -> float:
    """What one more level would add to that, if the last two set the trend."""
    roots = _roots(table)
    before, last = roots[-2:] if len(roots) > 1 else (roots[0], roots[0])
    with np.errstate(all="ignore"):
        trend = np.fmin(last / before, np.sqrt(table.cost[-1] / table.cost[-2:][0]))
    total = roots.sum(axis=0) + last * trend
    return float(np.max(total**2 / budget)) - least_cost(table, budget)


def _roots(table: Table) -> np.ndarray:
    return np.sqrt(table.error_variance * table.samples * table.cost)


def doubled_samples(table: Table, error_variance: np.ndarray, budget: np.ndarray) -> np.ndarray:
    """Sample counts for Sobol points, which are balanced only at powers of two.

    As in Giles and Waterhouse, the level that gains the most variance for its cost doubles next.
    """
    samples, share = table.samples[:, 0].astype(float), error_variance / budget
    while (total := share.sum(axis=0)).max() > 1 and samples.max() < 1e100:
        level = np.argmax(share[:, np.argmax(total)] / (samples * table.cost[:, 0]))
        more = 2 ** np.floor(np.log2(samples[level]) + 1)  # a deadline may have left any number
        share[level] *= (samples[level] / more) ** table.policy.planning.sobol_rate
        samples[level] = more
    return samples

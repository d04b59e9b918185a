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


def optimal_cost(variances: np.ndarray, costs: np.ndarray, budget: np.ndarray) -> float:
    """What the most demanding entry would cost at equation (9)'s optimum.

    `variances` and `costs` are those of one sample on each level.
    """
    return float(np.max(np.sqrt(variances * costs).sum(axis=0) ** 2 / budget))


def continued(values: np.ndarray, ratio: np.ndarray | float, levels: int) -> np.ndarray:
    """The values of each level, and of so many more on which they change by this ratio."""
    return np.vstack([values, values[-1] * ratio ** np.arange(1.0, 1 + levels)[:, None]])


def least_cost(table: Table, budget: np.ndarray) -> float:
    """The `optimal_cost` of a run's levels, with whatever Sobol's points have gained on them."""
    return optimal_cost(table.error_variance * table.samples, table.cost, budget)


def price_of_next_level(table: Table, budget: np.ndarray) -> float:
    """What one more level would add to that, if the last two set the trend."""
    variances, trend = table.error_variance * table.samples, lambda x: x[-1] / x[-2:][0]
    with np.errstate(all="ignore"):
        variances = continued(variances, np.fmin(trend(variances), 1), 1)
    costs = continued(table.cost, trend(table.cost), 1)
    return optimal_cost(variances, costs, budget) - least_cost(table, budget)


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

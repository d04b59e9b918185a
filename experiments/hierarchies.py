"""The driver's stopping rule on simulated hierarchies, in NumPy.

The bias is a sum of up to three terms of random order, sign and size. Each is flat until the step
falls below a random delay, so corrections may grow, plunge and change sign. Their variance and
kurtosis follow the same delays. The exit status is 1 if the 95% interval holds in under 94% of the
converged runs.
"""

import sys
from typing import NamedTuple

import common
import numpy as np
from families import between
from numpy.random import Generator

import jaxmlmc as jm
from jaxmlmc.estimators.options import DEFAULT_MAX_COST, DEFAULT_MAX_LEVEL
from jaxmlmc.estimators.planning import Limits, plan
from jaxmlmc.runtime.run import Run
from jaxmlmc.samplers.batching import Batching
from jaxmlmc.samplers.protocol import Sampler, Traits
from jaxmlmc.statistics.moments import Moments

STEPS = 2.0 ** -np.arange(DEFAULT_MAX_LEVEL + 1)


class Doubling(Sampler):
    """All that the planner asks of a sampler."""

    def cost(self, level: int) -> float:
        return 2.0**level

    def traits(self) -> Traits:
        return Traits((), Batching.of(1, 1))


class Hierarchy(NamedTuple):
    """Of each level's correction. The limit is zero, and the payoff's variance is one."""

    mean: np.ndarray
    variance: np.ndarray
    kurtosis: np.ndarray

    @classmethod
    def random(cls, rng: Generator, beta: float) -> "Hierarchy":
        bias, variance = np.zeros((2, len(STEPS)))
        for term in range(rng.integers(1, 4)):
            delay = 2 ** -rng.uniform(-2, 7 if term else 2)
            order = rng.choice([0.5, 1, 1, 1.5, 2]) if term else 1
            resolved = STEPS / (STEPS + delay)
            size = rng.choice([-1, 1]) * between(rng, 0.006, 0.3) * delay**0.5
            bias += size * resolved**order
            variance += (size * between(rng, 0.5, 7)) ** 2 * resolved**beta
        variance[0] = 1
        kurtosis = 3 + 20 * (beta < 2) * STEPS ** ((beta - 2) / 3)
        return cls(np.diff(bias, prepend=0), variance, kurtosis)

    def draw(self, rng: Generator, level: int, batches: int, size: int) -> Moments:
        """The moments of samples that are normal with chance 3 / kurtosis, and otherwise still."""
        count, chance = batches * size, 3 / self.kurtosis[level]
        events, spread = rng.binomial(count, chance), self.variance[level] / chance
        mean = self.mean[level] + rng.normal(0, np.sqrt(events * spread) / count)
        squares = spread * rng.gamma(events / 2, 2)
        centred = np.array([[squares, count], [0, 0], [3 * squares**2 / (events + 2), 3 * count]])
        counts = batches, count, count, count * 2.0**level, 0
        return Moments(*counts, np.array([[mean], [0]]), centred[..., None], np.zeros((0, 1)))


def solve(rng: Generator, hierarchy: Hierarchy, tol: float) -> jm.Result:
    sampler, limits = Doubling(), Limits(DEFAULT_MAX_LEVEL, DEFAULT_MAX_COST)
    run = Run(np.zeros(2), sampler.traits().batching.size(), sampler.traits(), np.array([tol]))
    while (planned := plan(run, sampler, limits)).targets:
        for level, batches in enumerate(planned.targets):
            if level == len(run.levels):
                run.levels.append(hierarchy.draw(rng, level, batches, run.batch_size))
            elif more := batches - run.levels[level].batches:
                extra = hierarchy.draw(rng, level, more, run.batch_size)
                run.levels[level] = run.levels[level].merge(extra)
    run.verdict = planned.verdict
    return run.result()


def main() -> int:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=2026)
    options = parser.parse_args()
    rng, count, rows = np.random.default_rng(options.seed), 60 if options.quick else 2500, []
    for beta in (2, 1.5, 1, 0.5):
        tols = between(rng, 5e-4, 3e-2, count)
        results = [solve(rng, Hierarchy.random(rng, beta), tol) for tol in tols]
        errors = np.array([abs(r.value) / r.tol for r in results if r.converged])
        held = np.mean([r.interval()[0] <= 0 <= r.interval()[1] for r in results if r.converged])
        rows.append(
            [beta, count, len(errors), np.mean(errors**2) ** 0.5, np.mean(errors > 3), held]
        )
    header = ["beta", "hierarchies", "converged", "RMSE / tol", "beyond 3 tol", "coverage"]
    shown = ([*row[:4], *(f"{share:.1%}" for share in row[4:])] for row in rows)
    common.table("Simulated hierarchies", header, shown)
    return int(min(row[-1] for row in rows) < 0.94)


if __name__ == "__main__":
    sys.exit(main())

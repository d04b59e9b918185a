"""The dated contracts as a user would write them in Numba: exact steps, and an early exit."""

import math

import numba
import numpy as np
from numba_peers import generator
from timing import CORES, on_all_cores

compiled = numba.njit(nogil=True, fastmath=True)
DAY_DRIFT, DAY_SPREAD, DISCOUNT = (0.05 - 0.2**2 / 2) / 252, 0.2 / 252**0.5, math.exp(-0.05)
SIGMAS = np.array([0.2, 0.25, 0.3])
QUARTER_DRIFTS = (0.03 - SIGMAS**2 / 2) / 4
QUARTER_LOADS = SIGMAS[:, None] / 2 * np.linalg.cholesky((1 + np.eye(3)) / 2)


@compiled
def asian(rng):
    log, mean = 0.0, 0.0
    for _ in range(252):
        log += DAY_DRIFT + DAY_SPREAD * rng.standard_normal()
        mean += math.exp(log) / 252
    return DISCOUNT * 100 * max(mean - 1, 0)


@compiled
def barrier(rng):
    log, day = 0.0, 0
    while day < 252 and log > math.log(0.9):
        log, day = log + DAY_DRIFT + DAY_SPREAD * rng.standard_normal(), day + 1
    return DISCOUNT * 100 * max(math.exp(log) - 1, 0)


@compiled
def autocallable(rng):
    (m0, m1, m2), load, x0, x1, x2 = QUARTER_DRIFTS, QUARTER_LOADS, 0.0, 0.0, 0.0
    for n in range(1, 13):
        z0, z1, z2 = rng.standard_normal(), rng.standard_normal(), rng.standard_normal()
        x0 += m0 + load[0, 0] * z0
        x1 += m1 + load[1, 0] * z0 + load[1, 1] * z1
        x2 += m2 + load[2, 0] * z0 + load[2, 1] * z1 + load[2, 2] * z2
        if min(x0, x1, x2) >= 0:
            return (100 + 2 * n) * math.exp(-0.03 * n / 4)
    worst = 100 * math.exp(min(x0, x1, x2))
    return math.exp(-0.09) * (worst if worst < 60 else 100.0)


def solver(path):
    """`solve(seed, tol)`: a pilot finds the variance, and then all cores share the paths."""

    @compiled
    def sums(rng, paths):
        total, squares = 0.0, 0.0
        for _ in range(paths):
            value = path(rng)
            total, squares = total + value, squares + value**2
        return np.array([total, squares]) / paths

    def solve(seed: int, tol: float) -> float:
        mean, square = sums(generator(seed * 64), 20_000)
        each = int((square - mean**2) / tol**2 / CORES)
        return np.mean(on_all_cores(lambda n: sums(generator(seed * 64 + 1 + n), each)[0]))

    return solve

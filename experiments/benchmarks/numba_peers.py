"""Coupled Milstein paths and a multilevel driver in Numba: SFC64, no GIL, fast math.

Each kernel returns the sum and the sum of squares of fine - coarse.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from timing import CORES

kernel = numba.njit(nogil=True, fastmath=True, error_model="numpy")
DISCOUNT, RHO = math.exp(-0.05), 0.25
SIGMA = np.array([0.2, 0.25, 0.3, 0.35, 0.4])
OWN = math.sqrt(1 - RHO)
COMMON = (math.sqrt(1 + 4 * RHO) - OWN) / 5


def generator(*seed: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(seed))


@kernel
def milstein(s, sigma, h, dw):
    return s * (1 + 0.05 * h + sigma * dw + 0.5 * sigma * sigma * (dw * dw - h))


@kernel
def call(rng, paths, steps):
    h, total, squares = 1 / steps, 0.0, 0.0
    root = math.sqrt(h)
    for _ in range(paths):
        fine = coarse = 100.0
        for _ in range(steps // 2):
            first, second = root * rng.standard_normal(), root * rng.standard_normal()
            fine = milstein(milstein(fine, 0.2, h, first), 0.2, h, second)
            coarse = milstein(coarse, 0.2, 2 * h, first + second)
        correction = DISCOUNT * (max(fine, 100) - max(coarse, 100))
        total, squares = total + correction, squares + correction**2
    return total, squares


@kernel
def heston_step(s, v, h, ds, dv):
    positive = max(v, 0.0)
    root, xi = math.sqrt(positive), 0.25 * (v > 0)
    s *= 1 + 0.05 * h + root * ds + 0.5 * positive * (ds * ds - h) + xi / 4 * (ds * dv + 0.5 * h)
    return s, v + 5 * (0.04 - positive) * h + xi * root * dv + xi * xi / 4 * (dv * dv - h)


@kernel
def heston(rng, paths, steps):
    h, total, squares = 1 / steps, 0.0, 0.0
    root, other = math.sqrt(h), math.sqrt(0.75 * h)
    for _ in range(paths):
        fine = coarse = (100.0, 0.04)
        for _ in range(steps // 2):
            whole_s = whole_v = 0.0
            for _ in range(2):
                ds = root * rng.standard_normal()
                dv = -0.5 * ds + other * rng.standard_normal()
                fine = heston_step(fine[0], fine[1], h, ds, dv)
                whole_s, whole_v = whole_s + ds, whole_v + dv
            coarse = heston_step(coarse[0], coarse[1], 2 * h, whole_s, whole_v)
        correction = DISCOUNT * (max(fine[0], 100) - max(coarse[0], 100))
        total, squares = total + correction, squares + correction**2
    return total, squares


@numba.njit(fastmath=True, inline="always")
def basket_step(assets, h, dw):
    """Advance in place. Returns the mean before and after, and its variance rate."""
    before = after = linear = quadratic = 0.0
    for i in range(5):
        exposure = SIGMA[i] * assets[i] / 5
        before, linear, quadratic = before + assets[i], linear + exposure, quadratic + exposure**2
        assets[i] = milstein(assets[i], SIGMA[i], h, dw[i])
        after += assets[i]
    return before / 5, after / 5, (1 - RHO) * quadratic + RHO * linear**2


@kernel
def survival(start, end, variance):
    exponent = 2 * max(start - 85, 0.0) * max(end - 85, 0.0) / variance
    return 1.0 if exponent > 30 else 1 - math.exp(-exponent)


@kernel
def basket_barrier(rng, paths, steps):
    h, total, squares = 1 / steps, 0.0, 0.0
    root, fine, coarse, dw, whole = math.sqrt(h), np.empty(5), np.empty(5), np.empty(5), np.empty(5)
    for _ in range(paths):
        fine[:], coarse[:] = 100.0, 100.0
        fine_alive, coarse_alive, fine_end, coarse_end = 1.0, 1.0, 100.0, 100.0
        for step in range(steps):
            shared = 0.0
            for i in range(5):
                dw[i] = root * rng.standard_normal()
                shared += dw[i]
            for i in range(5):
                dw[i] = OWN * dw[i] + COMMON * shared
            start, fine_end, variance = basket_step(fine, h, dw)
            fine_alive *= survival(start, fine_end, variance * h)
            gap = 0.0
            for i in range(5):
                if step % 2:
                    gap += SIGMA[i] * coarse[i] * (whole[i] - dw[i]) / 5
                whole[i] = dw[i] + (step % 2) * whole[i] if step else dw[i]
            if step % 2:
                start, coarse_end, variance = basket_step(coarse, 2 * h, whole)
                middle = (start + coarse_end + gap) / 2
                coarse_alive *= survival(start, middle, variance * h)
                coarse_alive *= survival(middle, coarse_end, variance * h)
        correction = fine_alive * max(fine_end - 100, 0) - coarse_alive * max(coarse_end - 100, 0)
        total, squares = total + DISCOUNT * correction, squares + (DISCOUNT * correction) ** 2
    return total, squares


def multilevel(seed: int, tol: float) -> float:
    """The basket barrier by the textbook driver, with three quarters of tol^2 for the variance."""
    counts, sums, wanted = np.zeros(3), np.zeros((3, 2)), np.full(3, 2000.0)
    with ThreadPoolExecutor(CORES) as pool:
        while True:
            for level in np.flatnonzero(wanted > 1.01 * counts).tolist():
                share = math.ceil((wanted[level] - counts[level]) / CORES)
                rngs = [generator(seed, level, int(counts[level]), core) for core in range(CORES)]
                sums[level] += np.sum(
                    list(pool.map(basket_barrier, rngs, [share] * CORES, [2**level] * CORES)), 0
                )
                counts[level] += share * CORES
            mean, cost = sums[:, 0] / counts, 2.0 ** np.arange(len(counts))
            variance = sums[:, 1] / counts - mean**2
            wanted = np.sqrt(variance / cost) * np.sqrt(variance * cost).sum() / (0.75 * tol**2)
            if np.all(wanted <= 1.01 * counts):
                if max(abs(mean[-1]), abs(mean[-2]) / 2) <= tol / 2:
                    return mean.sum()
                counts = np.append(counts, 0)
                sums = np.vstack([sums, [0, 0]])
                wanted = np.append(wanted, 2000)

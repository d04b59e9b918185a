"""Algorithm 2.3 for many paths at once, through a whole hierarchy of tolerances."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmlmc.samplers.adaptive.mesh import Meshes
from jaxmlmc.samplers.adaptive.sweep import Errors

_GRAZING_BY_CHANCE = 2  # paths in one call; more mean that g jumps at the boundary


class Criteria(NamedTuple):
    """Arrays over the levels, and the limits of one mesh."""

    stop: np.ndarray  # C_S TOL / N of (33)
    refine: np.ndarray  # C_R TOL / N of (34)
    low: np.ndarray  # the bounds (24) on the density
    high: np.ndarray
    twice: np.ndarray  # above this, one halving is unlikely to do, so a step gets two at once
    max_steps: int
    min_step: float


class Refined(NamedTuple):
    records: (
        np.ndarray
    )  # (2, paths, 2 m + 1): value, error and steps; on the last level, then the one before
    cost: int  # Euler steps up to the exit, over all sweeps
    unfinished: int
    last: Meshes  # those of the final sweep


def refine(
    meshes: Meshes, criteria: Criteria, sweep: Callable[[Meshes], Errors], rng: np.random.Generator
) -> Refined:
    """Take every mesh through the levels of `criteria` in turn, each at its own pace.

    A mesh reaches level l by the same route whether l is its last level or not, which is what
    makes the sum telescope. Finished paths drop out between sweeps.
    """
    top, total = len(criteria.stop) - 1, len(meshes.counts)
    paths, levels = np.arange(total), np.zeros(total, np.intp)
    records, cost, unfinished, grazed = np.empty(0), 0, 0, np.zeros(total, bool)
    while True:
        errors = sweep(meshes)
        starts, used = meshes.starts, meshes.tally(errors.alive)
        values = errors.value[:, starts]
        record = np.vstack([values, np.add.reduceat(errors.error, starts, axis=1), used]).T
        records = records if records.size else np.zeros((2, total, record.shape[1]))
        cost += int(used.sum())
        broken = ~np.isfinite(values).all(axis=0)
        weight = meshes.steps.dt**2 * errors.alive
        hitting, indicators = errors.hitting, np.empty_like(weight)
        if (finest := meshes.steps.dt <= criteria.min_step).any():
            # A rare path grazes the boundary more closely than float64 times can resolve.
            unresolved = finest & (hitting >= meshes.per_step(criteria.stop[levels]))
            grazed[paths[meshes.tally(unresolved) > 0]] = True
            hitting = np.where(finest, 0, hitting)

        # A mesh that meets (33) moves up a level, and is tested again without a new sweep.
        testing = np.arange(len(paths))
        while len(testing):
            steps, counts, level = (
                meshes.positions(testing),
                meshes.counts[testing],
                levels[testing],
            )
            low, high = (np.repeat(bound[level], counts) for bound in (criteria.low, criteria.high))
            density = np.maximum(np.fmin(errors.density[steps], high), low)  # (23)
            indicators[steps] = found = density * weight[steps] + hitting[steps]  # (26)
            worst = np.maximum.reduceat(found, np.cumsum(counts) - counts)
            passed = testing[(worst < criteria.stop[level]) | broken[testing]]
            stored = passed[levels[passed] >= top - 1]
            records[top - levels[stored], paths[stored]] = record[stored]
            levels[passed] += 1
            testing = passed[levels[passed] <= top]

        going = levels <= top
        level = np.minimum(levels, top)
        split = indicators >= meshes.per_step(
            np.where(going, criteria.refine[level], np.inf)
        )  # (34)
        split &= meshes.steps.dt > criteria.min_step
        again = split & (indicators > meshes.per_step(criteria.twice[level]))
        added = meshes.tally(split) + 2 * meshes.tally(again)
        stuck = going & ((added == 0) | (meshes.counts + added > criteria.max_steps))
        records[0, paths[stuck]] = record[stuck]
        early = stuck & (levels < top)
        records[1, paths[early]] = record[early]
        unfinished += int(stuck.sum())
        going &= ~stuck
        if not going.any():
            if grazed.sum() > _GRAZING_BY_CHANCE:
                unfinished += int(grazed.sum())
            return Refined(records, cost, unfinished, meshes)
        meshes, paths, levels = meshes.halved(split, again, going, rng), paths[going], levels[going]

"""Algorithm 2.3 for one path, through a whole hierarchy of tolerances, as a function of a key."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmlmc._support.loops import get, put
from jaxmlmc._support.types import ArrayLike, Index, PyTree, Words
from jaxmlmc.paths.problem import Paths
from jaxmlmc.samplers.adaptive.boundary import Slope
from jaxmlmc.samplers.adaptive.buffers import loop
from jaxmlmc.samplers.adaptive.mesh import Steps, halved, initial
from jaxmlmc.samplers.adaptive.sweep import Store, sweep

GOING, DONE, STUCK, FULL = range(4)  # FULL: the mesh needs a larger buffer


class Criteria(NamedTuple):
    """The thresholds of one level, or arrays of them over the levels."""

    stop: ArrayLike  # C_S TOL / N of (33)
    refine: ArrayLike  # C_R TOL / N of (34)
    low: ArrayLike  # the bounds (24) on the density
    high: ArrayLike
    twice: ArrayLike  # above this, one halving is unlikely to do, so a step gets two at once


class Problem(NamedTuple):
    """All that a path depends on, but for its key."""

    paths: Paths
    slopes: tuple[Slope, ...]
    times: ArrayLike  # of the initial mesh, padded
    steps: ArrayLike  # in it
    criteria: Criteria  # padded too, so that one compilation serves every level
    finest: ArrayLike
    max_steps: ArrayLike
    min_step: ArrayLike


class Verdict(NamedTuple):
    level: ArrayLike
    passed: ArrayLike  # (33)
    once: ArrayLike  # the number of steps to halve
    twice: ArrayLike  # of those, to halve again
    grazed: ArrayLike  # the path passes closer to the boundary than float64 times can resolve


class Refined(NamedTuple):
    fine: ArrayLike  # (2 m + 1,): the value, its error (8), and the steps up to the exit
    coarse: ArrayLike  # the same, from the level before
    size: ArrayLike  # of the last sweep's errors
    cost: ArrayLike  # Euler steps, over all sweeps
    count: ArrayLike  # of the steps in the mesh
    level: ArrayLike
    grazed: ArrayLike
    status: ArrayLike


def _judged(problem: Problem, level: Array, used: Array, store: Store) -> tuple[Verdict, Store]:
    """Test (33), and mark the steps that meet (34)."""
    bound = get(problem.criteria, level)

    def judge(state: tuple[Array, Verdict], owed: Array) -> tuple[PyTree, Array]:
        (n, so_far), (density, hitting, _) = state, get(store.errors, state[0])
        dt = get(store.mesh.dt, n)
        divisible = dt > problem.min_step
        density = jnp.maximum(jnp.fmin(density, bound.high), bound.low)  # (23)
        indicator = density * dt**2 + jnp.where(divisible, hitting, 0)  # (26)
        once = divisible & (indicator >= bound.refine)  # (34)
        twice = once & (indicator > bound.twice)
        verdict = Verdict(
            level,
            so_far.passed & (indicator < bound.stop),  # (33)
            so_far.once + once,
            so_far.twice + twice,
            so_far.grazed | (~divisible & (hitting >= bound.stop)),
        )
        return (n - 1, verdict), put(owed, n, once.astype(int) + twice)

    last = used - 1, Verdict(level, True, 0, 0, False)
    (_, verdict), owed = loop(lambda state: state[0] >= 0, judge, last, store.mesh.owed)
    return verdict, store._replace(mesh=store.mesh._replace(owed=owed))


def _climbed(problem: Problem, level: Array, used: Array, store: Store) -> tuple[Verdict, Store]:
    """A mesh that passes moves up a level, and is tested again without a new sweep."""
    climbing = lambda verdict: verdict.passed & (verdict.level < problem.finest)
    climb = lambda verdict, store: _judged(problem, verdict.level + climbing(verdict), used, store)
    return loop(climbing, climb, Verdict(level - 1, True, 0, 0, False), store)


def _halved_as_owed(key: Words, mesh: Steps, count: Array, once: Array, twice: Array) -> Steps:
    def halve(state: PyTree, mesh: Steps) -> tuple[PyTree, Steps]:
        count, now, later = state
        return (count + now, later, jnp.zeros_like(later)), halved(key, mesh, count, now)

    return loop(lambda state: state[1] > 0, halve, (count, once, 2 * twice), mesh)[1]


def examined(
    problem: Problem, path: Refined, store: Store, capacity: Index
) -> tuple[Refined, Verdict, Store]:
    """One sweep, and its tests. The path's new count allows for the halvings that are now owed."""
    swept, store = sweep(problem.paths, problem.slopes, store, path.count)
    verdict, store = _climbed(problem, path.level, swept.used, store)
    wanted = path.count + verdict.once + 2 * verdict.twice
    done = verdict.passed | ~jnp.isfinite(swept.value).all()
    stuck = (wanted == path.count) | (wanted > problem.max_steps)
    status = jnp.where(done, DONE, jnp.where(stuck, STUCK, FULL * (wanted > capacity)))
    record = jnp.concatenate([swept.value, swept.error, swept.used[None].astype(float)])
    path = Refined(
        fine=record,
        coarse=jnp.where(path.level < problem.finest, record, path.coarse),
        size=swept.size,
        cost=path.cost + swept.used,
        count=jnp.where(status == GOING, wanted, path.count),
        level=verdict.level,
        grazed=path.grazed | verdict.grazed,
        status=status,
    )
    return path, verdict, store


def refined(problem: Problem, key: Words, store: Store, entries: int) -> tuple[Refined, Store]:
    """Take a path through the levels in turn. The store's old contents do not matter.

    A mesh reaches level l by the same route whether l is its last level or not, which is what
    makes the sum telescope.
    """

    def again(path: Refined, store: Store) -> tuple[Refined, Store]:
        after, verdict, store = examined(problem, path, store, len(store.mesh.t) - 1)
        once = jnp.where(after.status == GOING, verdict.once, 0)
        mesh = _halved_as_owed(key, store.mesh, path.count, once, verdict.twice)
        return after, store._replace(mesh=mesh)

    store = store._replace(mesh=initial(key, problem.times, problem.steps, store.mesh))
    return loop(lambda path: path.status == GOING, again, unrefined(entries, problem.steps), store)


def unrefined(entries: int, steps: ArrayLike = 0) -> Refined:
    nothing = jnp.zeros(2 * entries + 1)
    return Refined(*map(jnp.asarray, (nothing, nothing, 0.0, 0, steps, 0, False, GOING)))

"""The loops over a schedule: for a mean, and for a table of moments."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._support.loops import anywhere, repeat
from jaxmlmc._support.settings import is_for_an_accelerator
from jaxmlmc._support.types import Index, PyTree, Words
from jaxmlmc.policy import POLICY
from jaxmlmc.pure.schedule import Kernels, Schedule
from jaxmlmc.samplers.protocol import Sums
from jaxmlmc.statistics.moments import Moments, Table


def share_of_the_mean(
    kernels: Kernels, key: Words, schedule: Schedule, level: Index, turn: Index
) -> Array:
    """What one turn adds to the estimate, for each entry."""
    corrections = schedule.draw(kernels, key, level, turn)[0]
    weights = jnp.asarray(schedule.weights() / schedule.counts)
    return weights[level] * jnp.where(schedule.wanted(level, turn), corrections, 0).sum(axis=-1)


def over_all_turns(
    term: Callable[[Index, Index], PyTree], zero: PyTree, key: Words, schedule: Schedule
) -> PyTree:
    """The sum of `term(level, turn)`. The loop has a fixed length, so reverse mode can follow it.

    Kahan's compensation keeps float32 accurate over many turns.
    """
    ends, taken = np.cumsum(schedule.turns), schedule.taken(key)

    def add(number: Index, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        level = jnp.sum(number >= ends, dtype=np.int32)
        turn = number - jnp.asarray(ends - schedule.turns)[level]
        if schedule.is_random:
            own = lambda: jax.tree.map(lambda x: jnp.where(taken[level], x, 0), term(level, turn))
            found = lax.cond(anywhere(taken[level]), own, lambda: zero)
        else:
            found = term(level, turn)
        total, lost = carry
        wanted = jax.tree.map(jnp.add, found, lost)
        after = jax.tree.map(jnp.add, total, wanted)
        return after, jax.tree.map(lambda x, old, new: x - (new - old), wanted, total, after)

    return repeat(int(ends[-1]), add, (zero, zero))[0]


def mean(kernels: Kernels, key: Words, schedule: Schedule) -> Array:
    """The multilevel estimate of each entry."""
    term = lambda level, turn: share_of_the_mean(kernels, key, schedule, level, turn)
    return over_all_turns(term, jnp.zeros(math.prod(kernels[0].shape)), key, schedule)


def table(kernels: Kernels, key: Words, schedule: Schedule) -> Table:
    """The statistics of each level. Those of one that was not taken are zero."""
    counts = np.array(schedule.counts, float)
    turns = schedule.turns * schedule.taken(key)

    def row(level: Array) -> PyTree:
        pivot, powers = _power_sums(kernels, key, schedule, level, turns[level])
        count: PyTree = jnp.asarray(counts)[level]
        sums = Sums(pivot, powers, 1, count, shared=count / powers.shape[-1])
        found = Moments.from_sums(sums, schedule.replicates)
        return found.mean, found.variance, found.kurtosis, found.error_variance

    mean, variance, kurtosis, error_variance = lax.map(row, np.arange(len(counts), dtype=np.int32))
    return Table(
        samples=counts[:, None],
        cost=np.array(schedule.costs)[:, None],
        mean=mean[:, 0],
        variance=variance[:, 0],
        kurtosis=kurtosis[:, 0],
        error_variance=error_variance,
        fine_mean=mean[:, 1],
        fine_variance=variance[:, 1],
        fine_kurtosis=kurtosis[:, 1],
    )


def _power_sums(
    kernels: Kernels, key: Words, schedule: Schedule, level: Array, turns: Array
) -> tuple[PyTree, PyTree]:
    """The pivot and the powers of a `Sums`, with a column for each replicate.

    The pivot is the first turn's mean, so that float32 loses nothing to a large mean.
    """
    entries, groups = math.prod(kernels[0].shape), schedule.replicates or 1
    # On a CPU a reduction in each turn would cost more than a step, so it waits until the end.
    waits = not is_for_an_accelerator() and entries * schedule.paths <= POLICY.pure.kept_sums
    by_group = lambda x: x.reshape(entries, schedule.batches, groups, -1).sum(axis=(1, 3))

    def add(turn: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        values, wanted = schedule.draw(kernels, key, level, turn), schedule.wanted(level, turn)
        means = lambda: tuple(x.mean(axis=-1, keepdims=True) for x in values)
        pivots = lax.cond(turn == 0, means, lambda: carry[0])
        deviations = (jnp.where(wanted, x - pivot, 0) for x, pivot in zip(values, pivots))
        powers = [x**n for x in deviations for n in range(1, 5)]
        return pivots, list(map(jnp.add, carry[1], powers if waits else map(by_group, powers)))

    nothing = [jnp.zeros((entries, schedule.paths if waits else groups))] * 8
    pivots, sums = lax.fori_loop(0, turns, add, ((jnp.zeros((entries, 1)),) * 2, nothing))
    sums = jnp.stack(list(map(by_group, sums)) if waits else sums)
    return jnp.stack(pivots)[..., 0], sums.reshape(2, 4, entries, groups).swapaxes(0, 1)

"""Trees of paths: Giles and Haji-Ali, *Multilevel path branching for digital options*."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._support.loops import either, put, repeat
from jaxmlmc._support.types import Index, Numbers, PyTree, Shape
from jaxmlmc.equations.mesh import MAX_STEPS
from jaxmlmc.noise.sources import Source
from jaxmlmc.paths import loop
from jaxmlmc.paths.steps import Path

MAX_DEPTH = 24
MAX_TREE_STEPS = 2**28


class Tree(NamedTuple):
    """The shape of one level's tree, counted in coarse steps."""

    length: Index  # from the root to a leaf
    depth: Index  # there are 2^depth leaves
    total: Index  # over all branches
    forks: Numbers  # (MAX_DEPTH,) steps at which each path splits in two, padded with `length`


@functools.cache
def trees(steps: int, eta: float) -> list[Tree]:
    """The trees of levels 1, 2, ..., as deep as the limits allow (Definitions 2.1 and 2.2)."""
    found: list[Tree] = []
    while (length := steps << len(found)) < MAX_STEPS:
        # The time left at fork k is 2^(-1 - eta k), down to about one coarse step.
        depth = math.floor(math.log2(length) / eta + 1e-9)
        if depth > MAX_DEPTH:
            break
        forks = [length - max(1, round(length * 2 ** (-1 - eta * k))) for k in range(depth)]
        total = length + sum((length - fork) << k for k, fork in enumerate(forks))
        if total > MAX_TREE_STEPS:
            break
        found.append(Tree(length, depth, total, np.array(forks + [length] * (MAX_DEPTH - depth))))
    return found


class _Place(NamedTuple):
    """Where a depth-first walk of the tree has come to."""

    position: Array  # coarse steps from the root
    leaf: Array  # the number of the leaf that it is heading for
    state: tuple[PyTree, PyTree]  # of the source, and of the coupled paths
    totals: tuple[Array, Array]  # of the fine and the coarse values at the leaves so far


def mean_over_leaves(
    path: Path, source: Source, batch_size: int, tree: Tree, shape: Shape
) -> tuple[Array, Array]:
    """The mean of the fine and of the coarse values over a tree's leaves: equation (4).

    The walk saves one state for each fork above it, so its memory grows only with the depth.
    `shape` is that of one value.
    """
    mesh, coupling = path.paths.mesh, loop.coupling_of(path, batch_size)
    forks, split = jnp.asarray(tree.forks), 2 * tree.length // mesh.steps
    length = mesh.lengths(split)
    next_fork = lambda position: jnp.sum(forks < position)

    def back_from_a_leaf(place: _Place, saved: PyTree) -> _Place:
        ends = loop.Ends(*coupling.end(place.state[1]), place.state[0])
        values, leaf = loop.samples(source, loop.valued(path, ends, batch_size)), place.leaf + 1
        # The lowest set bit of a leaf's number is the last fork where it takes the new branch.
        fork = forks[jnp.maximum(tree.depth - lax.population_count(leaf ^ place.leaf), 0)]
        state = jax.tree.map(lambda states: states[next_fork(fork)], saved)
        return _Place(fork, leaf, state, jax.tree.map(jnp.add, place.totals, values))

    def coarse_step(counter: Index, carry: tuple[_Place, PyTree]) -> tuple[_Place, PyTree]:
        (position, leaf, (drawn, pairs), totals), saved = carry
        # The counter runs over the whole tree, so no two branches share any noise.
        drawn, draws = source.sample(drawn, position, 2, counter)
        times = lambda j: mesh.time(2 * position + j, split)
        state = drawn, coupling.stride(pairs, times, length(2 * position), draws)
        place = _Place(position + 1, leaf, state, totals)
        saved = put(saved, next_fork(place.position), state)
        is_a_leaf = place.position == tree.length
        return either(is_a_leaf, back_from_a_leaf, lambda place, _: place, place, saved), saved

    drawn, once = source.start()
    root = drawn, coupling.begin(once, 2)
    saved = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(forks) + 1, *x.shape)), root)
    zero, nothing = jnp.zeros((), forks.dtype), jnp.zeros((*shape, batch_size))
    end, _ = repeat(tree.total, coarse_step, (_Place(zero, zero, root, (nothing, nothing)), saved))
    return end.totals[0] / (1 << tree.depth), end.totals[1] / (1 << tree.depth)

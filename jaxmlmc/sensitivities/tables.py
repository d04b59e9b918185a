"""A kernel as a function of the parameters, without the work that all paths share.

`build` may work hard before any path starts: it may integrate a curve, or fit a surface. A kernel
that called it would repeat that work, and its derivatives, for every batch. So each such *table*
is found once, with its derivatives, and the kernel gets its Taylor polynomial.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._backend.compiling import KEPT, cached_jit, tuned_jit
from jaxmlmc._support.jaxprs import replaced
from jaxmlmc._support.loops import forward_only
from jaxmlmc._support.tree import Node
from jaxmlmc._support.types import Function, Numbers, PyTree
from jaxmlmc._tracing.structure import Structure
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.kernel import Kernel
from jaxmlmc.sensitivities.finite_differences import Pairs

Tables = dict[int, Numbers]  # by their places among the kernel's leaves


def slope(function: Function, params: Numbers, direction: Array) -> PyTree:
    """The derivative along a direction."""
    with forward_only():
        return jax.jvp(function, (params,), (direction,))[1]


def curvature(function: Function, params: Numbers, pair: Numbers) -> PyTree:
    """The second derivative in a pair of parameters."""
    one, other = jax.nn.one_hot(pair, len(params))
    return slope(lambda params: slope(function, params, one), params, other)


class KernelAt(Node):
    """A function from the parameters to a kernel. Its tables hold only where they were found."""

    build: Traced
    first: PyTree = None  # the levels to leave out, as a number, so that others compile nothing
    values: Tables | None = None
    slopes: Tables | None = None  # of those that move, with the parameters on the first axis
    curvatures: Tables | None = None  # likewise, with the pairs
    pairs: Pairs = ()

    def __call__(self, params: Array) -> Kernel:
        kernel = self.build(params)
        if self.values:
            tables, move = dict(self.values), params - lax.stop_gradient(params)
            squares = jnp.array([move[i] * move[j] / (1 + (i == j)) for i, j in self.pairs])
            for terms, derivatives in ((move, self.slopes), (squares, self.curvatures)):
                for place, derivative in (derivatives or {}).items():
                    tables[place] += jnp.tensordot(terms, derivative, 1, precision="highest")
            leaves, tree = jax.tree.flatten(kernel)
            kernel = jax.tree.unflatten(tree, replaced(leaves, tables, tables.values()))
        return kernel if self.first is None else kernel.replace(first=self.first)

    def with_tables(self, params: Numbers, pairs: Pairs, *, stays: bool) -> "KernelAt":
        """The same function with its tables found at these parameters.

        Unless it `stays` there and is only differentiated, just the tables that cannot move are.
        """
        still, moving = _places(self.build.structure, len(params))
        places = still, moving if stays and not self.build.structure.uses("custom_vjp") else ()
        if not any(places):
            return self
        pairs = tuple(sorted({(min(pair), max(pair)) for pair in pairs}))
        found = tuned_jit(_expansion, "places", "pairs")(self.build, params, places, pairs)
        values, slopes, curvatures = jax.tree.map(np.asarray, found)
        return self.replace(values=values, slopes=slopes, curvatures=curvatures, pairs=pairs)


@functools.lru_cache(maxsize=KEPT)
def _places(build: Structure, parameters: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The results that are worth a table: those that stay, and those that move."""
    still: list[int] = []
    moving: list[int] = []
    for place, work in enumerate(build.work_of_each_result()):
        if work > POLICY.greeks.table_operations and build.results[place].is_smooth:
            if not build.reads(0, place):
                still.append(place)
            elif work > parameters * math.prod(build.results[place].shape):
                moving.append(place)
    return tuple(still), tuple(moving)


def _expansion(
    build: Traced, params: Array, places: tuple[tuple[int, ...], ...], pairs: Pairs
) -> tuple[Tables, Tables, Tables]:
    def tables(params: Array, places: tuple[int, ...] = places[1]) -> Tables:
        leaves = jax.tree.leaves(build(params))
        return {place: leaves[place] for place in places}

    values, few = tables(params, places[0] + places[1]), POLICY.greeks.table_directions
    if not places[1]:
        return values, {}, {}
    size = sum(values[place].size for place in places[1])
    if size * few < len(params) and not build.structure.uses("while"):
        slopes = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), jax.jacrev(tables)(params))
    else:
        along = lambda n: slope(tables, params, jax.nn.one_hot(n, len(params)))
        slopes = in_groups(along, jnp.arange(len(params)))
    bend = lambda pair: curvature(tables, params, pair)
    return values, slopes, in_groups(bend, jnp.array(pairs)) if pairs else {}


def kernel_at(build: Traced, params: Numbers) -> PyTree:
    """`build(params)` for concrete parameters. Tables would be slow to find without compiling."""
    has_tables = build.structure.work > POLICY.greeks.table_operations
    return cached_jit(_called)(build, params) if has_tables else build(params)


def _called(build: Traced, params: Array) -> Kernel:
    return build(params)


def in_groups(function: Function, rows: Array) -> PyTree:
    """`vmap`, but over a few rows at a time. The last is repeated to fill the last group."""
    groups = -(-len(rows) // POLICY.greeks.table_directions)
    size = -(-len(rows) // groups)
    grouped = rows[np.minimum(np.arange(groups * size), len(rows) - 1).reshape(groups, size)]
    found = lax.map(jax.vmap(function), grouped)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(rows)], found)

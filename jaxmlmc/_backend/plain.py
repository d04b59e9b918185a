"""The back end in ordinary JAX. These docstrings hold for the tuned twins too."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import threefry2x32_p

from jaxmlmc._backend import generator
from jaxmlmc._support.checks import is_traced
from jaxmlmc._support.types import Function, Index, Numbers, PyTree, Words


class Shared(NamedTuple):
    """Marks a pytree that is the same on every path, so that it needs no axis of paths."""

    value: PyTree


def map_over_paths(batch_size: int, function: Function, *arguments: PyTree) -> PyTree:
    """Apply a function of one path to a batch, whose arrays have the paths on their last axis.

    The results have that axis too, except for those that are marked `Shared`.
    """
    is_shared = lambda node: isinstance(node, Shared)

    def apart(tree: PyTree) -> tuple[PyTree, PyTree]:
        """The shared parts, and the others."""
        shared = jax.tree.map(lambda x: x if is_shared(x) else None, tree, is_leaf=is_shared)
        return shared, jax.tree.map(lambda x: None if is_shared(x) else x, tree, is_leaf=is_shared)

    def joined(shared: PyTree, own: PyTree) -> PyTree:
        pick = lambda own, shared: shared if own is None else own
        return jax.tree.map(pick, own, shared, is_leaf=lambda node: node is None)

    one = lambda shared, own: apart(function(*joined(shared, own)))
    mapped = jax.vmap(one, (None, -1), (None, -1), axis_size=batch_size)
    return joined(*mapped(*apart(arguments)))


def on_some_paths(
    flags: Array, function: Function, operands: PyTree, others: PyTree, width: int
) -> PyTree:
    """`function(batch_size, *operands)` on the paths that are flagged, and `others` elsewhere.

    The function must treat each path by itself. It hints that few are flagged, of at most about a
    thousand, and that they may go `width` at a time. It then allows no reverse mode.
    """
    found = function(len(flags), *operands)
    return jax.tree.map(lambda own, other: jnp.where(flags, own, other), found, others)


def compute_once(*arrays: Array) -> tuple[Array, ...]:
    """Return arrays of one shape unchanged. It hints that many later values read them."""
    return arrays


def mark_shared(tree: PyTree) -> PyTree:
    """The same hint, for the values of one path inside `map_over_paths`."""
    return tree


def behind_barrier(anchor: Numbers, function: Function, *operands: PyTree) -> PyTree:
    """Return `function(*operands)`. It hints that this should not be fused with what reads it.

    `anchor` is any array whose value the compiler cannot know, such as a key.
    """
    return function(*operands)


def threefry(
    key: Words, left: Index, right: Index, rounds: int = generator.ALL_ROUNDS
) -> tuple[Array, Array]:
    """Two words of random bits for each counter (left, right), by the generator of `jax.random`.

    JAX's own function has a fixed number of rounds, and cannot run on the host.
    """
    if rounds != generator.ALL_ROUNDS or not is_traced(key, left, right):
        return generator.threefry(key, left, right, rounds)
    return tuple(threefry2x32_p.bind(*jnp.broadcast_arrays(key[0], key[1], left, right)))


def log(x: Array) -> Array:
    """The logarithm of a float32 array in [2^-126, 1]."""
    return jnp.log(x)


def cosine_and_sine(x: Array) -> tuple[Array, Array]:
    """The cosine and the sine of pi x, for a float32 array in [-1, 1]."""
    return jnp.cos(np.pi * x), jnp.sin(np.pi * x)


def median_of_three(values: Array) -> Array:
    """The median of the first three samples. It lies close to the bulk, whatever the tails are."""
    a, b, c = (values[..., i % values.shape[-1]] for i in range(3))
    return jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))


def power_sums(
    draw: Callable[[Array], tuple[Array, Array]],
    first: Array,
    count: Array,
    scale: Array,
    level: Index,
) -> tuple[Array, Array, int]:
    """Add up the first four powers of `scale * (value - pivot)` over `count` batches.

    The pivot is a typical value, so that float32 loses nothing to a large mean.

    Args:
        draw: maps a batch's number to its corrections and its fine values, each (entries, paths).
        first: the number of the first batch.
        scale: (2, entries).
        level: on level 0 the fine values are the corrections, which may save work.

    Returns:
        The pivots, (2, entries); the sums, (4, 2, entries, columns); and how many neighbouring
        paths of each batch were added into one column.
    """

    def add(batch: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        values = jnp.stack(draw(batch))
        pivot = jnp.where(batch == first, median_of_three(values), carry[0])
        deviations = (values - pivot[..., None]) * scale[..., None]
        return pivot, carry[1] + jnp.stack([deviations**n for n in range(1, 5)])

    shape = jax.eval_shape(draw, first)[0].shape
    nothing = jnp.zeros((2, shape[0])), jnp.zeros((4, 2, *shape))
    pivot, sums = jax.lax.fori_loop(first, first + count, add, nothing)
    return pivot, sums, 1


def natively(function: Callable[[], PyTree], longest: float = math.inf) -> tuple[PyTree, PyTree]:
    """Return `function()`, and a token that the outermost `jit` must return too.

    It hints that a function of at most `longest` equations should become one piece of machine code.
    The only traced values that it may close over are the arguments of that `jit`.
    """
    return function(), None


def compiler_options() -> dict[str, str | int]:
    """The options with which `jax.jit` should compile our kernels."""
    return {}


def own_stream() -> contextlib.AbstractContextManager[object]:
    """A context in which this thread's calls to a device may overlap those of other threads."""
    return contextlib.nullcontext()

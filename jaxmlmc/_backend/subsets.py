"""`on_some_paths`, by gathering those paths into small batches.

XLA's own `nonzero` and scatter are slow, and cannot be part of a native function. So the flags are
searched as bits, and the results are put back one path at a time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._backend.barriers import compute_once
from jaxmlmc._support.loops import get
from jaxmlmc._support.types import Function, Index, PyTree

_BITS = 32


def _as_words(flags: Array) -> Array:
    """Bit r of word c is the flag at place r * len(words) + c."""
    rows = jnp.pad(flags, (0, -len(flags) % _BITS)).reshape(_BITS, -1).astype(np.uint32)
    return compute_once((rows << np.arange(_BITS, dtype=np.uint32)[:, None]).sum(0, np.uint32))[0]


def _places(words: Array, ends: Array, wanted: Array) -> Array:
    """The places of the true flags that have these numbers. `ends` counts them up to each word."""
    is_before = ends[:, None] <= wanted
    column = jnp.minimum(is_before.sum(0, np.uint32), len(words) - 1)
    rank = wanted - jnp.where(is_before, ends[:, None], 0).max(0)
    word, row = words.at[column].get(mode="promise_in_bounds"), jnp.zeros_like(column)
    for half in (16, 8, 4, 2, 1):  # a bisection for the bit that has `rank` others below it
        below = lax.population_count(word & ((1 << (row + half)) - 1))
        row = jnp.where(below <= rank, row + half, row)
    return row * len(words) + column


def on_some_paths(
    flags: Array, function: Function, operands: PyTree, others: PyTree, width: int
) -> PyTree:
    words = _as_words(flags)
    counts = lax.population_count(words)[:, None]
    ends = jnp.where(np.tri(len(words), dtype=bool).T, counts, 0).sum(0, np.uint32)
    count = ends[-1].astype(np.int32)

    def small_batch(number: Index, results: PyTree) -> PyTree:
        wanted = jnp.minimum(number * width + np.arange(width), count - 1).astype(np.uint32)
        (chosen,) = compute_once(_places(words, ends, wanted))
        gather = lambda x: jnp.asarray(x).at[..., chosen].get(mode="promise_in_bounds")
        found = function(width, *jax.tree.map(gather, operands))

        def put_back(n: Index, results: PyTree) -> PyTree:
            one = lambda whole, part: lax.dynamic_update_index_in_dim(
                whole, lax.dynamic_index_in_dim(part, n, -1), get(chosen, n), -1
            )
            return jax.tree.map(one, results, found)

        return lax.fori_loop(0, jnp.minimum(count - number * width, width), put_back, results)

    return lax.fori_loop(0, (count + width - 1) // width, small_batch, others)

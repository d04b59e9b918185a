"""Fusion barriers: cuts that XLA does not fuse across, on a CPU.

It fuses cheap operations without limit, and both generators and tangents are cheap. It then
computes them again for every result, and gives up vectorising.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxmlmc._support.settings import is_for_an_accelerator
from jaxmlmc._support.types import Function, Numbers, PyTree

MARK = "jaxmlmc barrier"


def mark_shared(tree: PyTree) -> PyTree:
    """`map_over_paths` puts a barrier after each marked value. A complex one has no plain bits."""
    return jax.tree.map(lambda x: x if jnp.iscomplexobj(x) else checkpoint_name(x, MARK), tree)


@jax.custom_jvp
def _reduced(*arrays: Array) -> tuple[Array, ...]:
    """`bits | bits` for each entry. LLVM folds that away, but XLA sees a reduction."""
    words = (lax.bitcast_convert_type(x, f"u{x.dtype.itemsize}") for x in arrays)
    twice = tuple(lax.broadcast_in_dim(x, (*x.shape, 2), range(x.ndim)) for x in words)
    either = lambda a, b: tuple(map(lax.bitwise_or, a, b))
    found = lax.reduce(twice, tuple(np.zeros((), x.dtype) for x in twice), either, [arrays[0].ndim])
    return tuple(lax.bitcast_convert_type(bits, x.dtype) for bits, x in zip(found, arrays))


_reduced.defjvp(lambda primals, tangents: (_reduced(*primals), tangents))
_reduced_once = jax.jit(_reduced)


def compute_once(*arrays: Array) -> tuple[Array, ...]:
    """XLA never repeats a reduction, and nothing else can give several results from one loop."""
    return arrays if is_for_an_accelerator() else _reduced_once(*arrays)


def behind_barrier(anchor: Numbers, function: Function, *operands: PyTree) -> PyTree:
    """XLA does not fuse across a conditional, and cannot tell that this one is always taken."""
    if is_for_an_accelerator():
        return function(*operands)
    word = jnp.ravel(lax.stop_gradient(anchor))[0]
    if word.dtype != np.uint32:
        word = lax.bitcast_convert_type(word.astype(np.float32), np.uint32)
    result = jax.eval_shape(function, *operands)
    idle = lambda *_: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), result)
    return lax.cond(lax.population_count(word) <= 32, function, idle, *operands)


@jax.custom_jvp
def value_or_tangent_once(array: Array) -> Array:
    """`compute_once`, unless it is differentiated. Then it is the tangent that needs a barrier."""
    return compute_once(array)[0]


value_or_tangent_once.defjvp(
    lambda primals, tangents: (primals[0], behind_barrier(primals[0], lambda x: x, tangents[0]))
)

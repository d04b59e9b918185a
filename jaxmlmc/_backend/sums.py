"""`power_sums`, in the forms that XLA fuses with the end of a batch of paths."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._backend.plain import median_of_three
from jaxmlmc._support.types import Index, PyTree

_SHARED = 8  # paths to a column, if the entries are so many that their sums would leave the cache
_LEAST_COLUMNS = 32  # one for each of Sobol's scrambles, which must not be mixed


def power_sums(
    draw: Callable[[Array], tuple[Array, Array]],
    first: Array,
    count: Array,
    scale: Array,
    level: Index,
) -> tuple[Array, Array, int]:
    draw = jax.jit(draw)  # so that it is traced only once
    entries, paths = jax.eval_shape(draw, first)[0].shape
    shared = _SHARED if entries >= _SHARED and paths % (_LEAST_COLUMNS * _SHARED) == 0 else 1
    blank = jnp.zeros((entries, paths // shared))

    def add(batch: Array, carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        values, sums = draw(batch), carry[1]
        pivot = jnp.where(batch == first, _stacked(*map(median_of_three, values)), carry[0])
        if shared == 1:
            return pivot, sums + _powers((_stacked(*values) - pivot[..., None]) * scale[..., None])
        added = lambda i: _with_shared_powers(sums[i], values[i], pivot[i], scale[i])
        return pivot, (added(0), lax.cond(level == 0, lambda: sums[1], lambda: added(1)))

    nothing = jnp.zeros((4, 2, *blank.shape)) if shared == 1 else ((blank,) * 4,) * 2
    pivot, sums = lax.fori_loop(first, first + count, add, (jnp.zeros((2, entries)), nothing))
    if shared > 1:
        correction, fine = map(jnp.stack, sums)
        sums = jnp.stack([correction, jnp.where(level == 0, correction, fine)], axis=1)
    return pivot, sums, shared


def _stacked(correction: Array, fine: Array) -> Array:
    """Unlike `jnp.stack`, this fuses."""
    return jnp.where(np.arange(2).reshape(2, *[1] * fine.ndim) == 0, correction, fine)


def _powers(deviation: Array) -> Array:
    """Powers 1 to 4 on a new first axis, likewise."""
    order, square = jnp.arange(4).reshape(4, *[1] * deviation.ndim), deviation * deviation
    return jnp.where(order % 2 == 0, deviation, square) * jnp.where(order < 2, 1, square)


def _with_shared_powers(
    sums: tuple[Array, ...], values: Array, pivot: Array, scale: Array
) -> tuple[Array, ...]:
    """One reduction with four results is the only form that XLA keeps in registers."""
    first = ((values - pivot[:, None]) * scale[:, None]).reshape(len(values), -1, _SHARED)
    terms, add = tuple(first**n for n in range(1, 5)), lambda a, b: tuple(map(jnp.add, a, b))
    return add(sums, lax.reduce(terms, (jnp.zeros(()),) * 4, add, (2,)))

"""Buffers with a row for each step, and the loop that changes them in place."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxmlmc._support.loops import anywhere, choose
from jaxmlmc._support.types import PyTree, Scalar

State = TypeVar("State")
Buffer = TypeVar("Buffer")


def blank(row: PyTree, capacity: int) -> PyTree:
    """A buffer for rows like this pytree. One more, number -1, takes an idle loop's writes."""
    return jax.tree.map(lambda x: jnp.zeros((capacity + 1, *x.shape), x.dtype), row)


@jax.custom_batching.custom_vmap
def _unless_idle(busy: Scalar, new: PyTree, old: PyTree) -> PyTree:
    """A loop over one path is never idle."""
    return new


@_unless_idle.def_vmap
def _unless_idle_in_a_batch(size: int, mapped: PyTree, *arguments: PyTree) -> PyTree:
    axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
    found = jax.vmap(choose, axes, axis_size=size)(*arguments)
    return found, jax.tree.map(lambda _: True, found)


def loop(
    busy: Callable[[State], Scalar],
    body: Callable[[State, Buffer], tuple[State, Buffer]],
    state: State,
    buffer: Buffer,
) -> tuple[State, Buffer]:
    """`state, buffer = body(state, buffer)` while `busy(state)`.

    Under `vmap` a path that is done keeps its state, but goes on writing to its buffer, so those
    writes must be harmless. JAX's own rule would copy every buffer at every step.
    """

    def turn(carry: PyTree) -> PyTree:
        new, buffer = body(*carry)
        return _unless_idle(busy(carry[0]), new, carry[0]), buffer

    firm = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)  # not weakly typed
    return lax.while_loop(lambda carry: anywhere(busy(carry[0])), turn, (firm, buffer))

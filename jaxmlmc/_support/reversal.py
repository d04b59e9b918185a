"""A loop with a traced count that reverse mode can pass through, which JAX's own cannot."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxmlmc._support.jaxprs import replaced
from jaxmlmc._support.types import Function, Index, PyTree

Step = Callable[[list[Any], Any, list[Array]], list[Array]]  # (constants, i, carry) -> carry


def bounded_loop(plain: Function, count: Index, most: int, body: Function, carry: PyTree) -> PyTree:
    """`plain(count, body, carry)`, a loop like `lax.fori_loop`, for count <= most.

    It has no forward mode.

    Reverse mode stores `most` carries, and recomputes the body.
    """
    leaves, tree = jax.tree.flatten(carry)
    leaves = [jnp.asarray(x, jnp.result_type(x)) for x in leaves]  # no longer weakly typed
    flat = lambda i, leaves: jax.tree.leaves(body(i, jax.tree.unflatten(tree, leaves)))
    closed = jax.make_jaxpr(flat)(count, leaves)
    jaxpr = closed.jaxpr
    step = lambda constants, i, leaves: jax.core.eval_jaxpr(jaxpr, constants, i, *leaves)

    @jax.custom_vjp
    def loop(count: Index, constants: list[PyTree], leaves: list[Array]) -> list[Array]:
        return plain(count, lambda i, leaves: step(constants, i, leaves), leaves)

    forward = lambda count, constants, leaves: _forward(plain, step, most, count, constants, leaves)
    loop.defvjp(forward, partial(_backward, plain, step), symbolic_zeros=True)
    return jax.tree.unflatten(tree, loop(count, list(closed.consts), leaves))


def _forward(
    plain: Function, step: Step, most: int, *arguments: PyTree
) -> tuple[list[Array], PyTree]:
    moving = {n: x.value for n, x in enumerate(arguments[1]) if x.perturbed and _is_float(x.value)}
    count, constants, leaves = jax.custom_derivatives.custom_vjp_primal_tree_values(arguments)

    def store(i: Index, carry: tuple[list[Array], list[Array]]) -> PyTree:
        kept = [lax.dynamic_update_index_in_dim(*pair, i, 0) for pair in zip(carry[1], carry[0])]
        return step(constants, i, carry[0]), kept

    blank = [jnp.zeros((most, *x.shape), x.dtype) for x in leaves]
    leaves, stored = plain(count, store, (leaves, blank))
    return leaves, (count, constants, moving, stored)


def _backward(
    plain: Function, step: Step, saved: PyTree, pulls: list[PyTree]
) -> tuple[None, list[PyTree], list[PyTree]]:
    count, constants, moving, stored = saved

    def undo(turn: Index, carry: tuple[dict[int, Array], dict[int, Array]]) -> PyTree:
        i = count - 1 - turn
        before = [lax.dynamic_index_in_dim(x, i, keepdims=False) for x in stored]
        again = lambda given, now: _floats(step(_with(constants, given), i, _with(before, now)))
        more, earlier = jax.vjp(again, moving, _floats(before))[1](carry[1])
        return jax.tree.map(jnp.add, carry[0], more), earlier

    dense = lambda x: jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x
    last = {n: dense(pulls[n]) for n in _floats(stored)}
    totals, first = plain(count, undo, (jax.tree.map(jnp.zeros_like, moving), last))
    return None, _with([None] * len(constants), totals), _with([None] * len(stored), first)


def _is_float(value: PyTree) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))


def _floats(values: list[Array]) -> dict[int, Array]:
    return {n: x for n, x in enumerate(values) if _is_float(x)}


def _with(values: list[PyTree], new: dict[int, PyTree]) -> list[PyTree]:
    return replaced(values, new, new.values())

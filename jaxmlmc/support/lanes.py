"""`vmap` over the last axis, for code that must vectorise across paths on a CPU.

`jax.vmap` moves the mapped axis to the front whenever operands differ in shape, so the
compiler ends up vectorising over a handful of assets. Here the paths, one to a lane, stay on
the last axis through the common primitives, and short sums are written out. Any other
primitive goes through `jax.vmap`.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from jaxmlmc.support.jaxprs import ELEMENTWISE, bind, interpret

_SHORT = 8


class _Mapped(NamedTuple):
    """An array with one more axis, the last, than the jaxpr knows of."""

    array: jax.Array


def _spread(operand: Any, shape: tuple[int, ...], lanes: int) -> jax.Array:
    """`operand`, mapped or not, broadcast to (*shape, lanes)."""
    if isinstance(operand, _Mapped):
        array = operand.array
        axes = (*range(array.ndim - 1), len(shape))
    else:
        array, axes = operand, tuple(range(jnp.ndim(operand)))
    return lax.broadcast_in_dim(array, (*shape, lanes), axes)


def _short_sum(array: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    for axis in sorted(axes, reverse=True):
        terms = [lax.index_in_dim(array, i, axis, False) for i in range(array.shape[axis])]
        array = functools.reduce(operator.add, terms)
    return array


def _apply(lanes: int, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    mapped = [isinstance(operand, _Mapped) for operand in operands]
    if not any(mapped):
        return bind(equation, operands)
    name, params = equation.primitive.name, equation.params
    arrays = [x.array if is_mapped else x for x, is_mapped in zip(operands, mapped)]
    shapes = [atom.aval.shape for atom in (*equation.invars, *equation.outvars)]  # type: ignore[attr-defined]
    if name in ELEMENTWISE:
        results = bind(equation, [_spread(x, shapes[-1], lanes) for x in operands])
    elif name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shapes[-1]))
        results = [lax.broadcast_in_dim(arrays[0], (*shapes[-1], lanes), axes)]
    elif name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        results = [lax.reshape(arrays[0], (*shapes[-1], lanes))]
    elif name == "transpose":
        results = [lax.transpose(arrays[0], (*params["permutation"], len(shapes[0])))]
    elif name == "concatenate":
        pieces = [_spread(x, shape, lanes) for x, shape in zip(operands, shapes)]
        results = [lax.concatenate(pieces, params["dimension"])]
    elif name == "stack":
        results = [jnp.stack([_spread(x, shapes[0], lanes) for x in operands], params["axis"])]
    elif name == "reduce_sum" and 0 < math.prod(shapes[0][a] for a in params["axes"]) <= _SHORT:
        results = [_short_sum(arrays[0], params["axes"])]
    else:
        in_axes = [-1 if is_mapped else None for is_mapped in mapped]
        results = jax.vmap(lambda *xs: bind(equation, xs), in_axes, -1)(*arrays)
    return [_Mapped(result) for result in results]


def across(lanes: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function` of one path, applied to pytrees whose leaves end in an axis of `lanes` paths."""
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    inputs = [_Mapped(leaf) for leaf in jax.tree.leaves(arguments)]
    results = interpret(traced.jaxpr, traced.consts, inputs, functools.partial(_apply, lanes))
    leaves, structure = jax.tree.flatten(shapes)
    return jax.tree.unflatten(
        structure, [_spread(x, a.shape, lanes) for x, a in zip(results, leaves)]
    )

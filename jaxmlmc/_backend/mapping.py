"""`vmap` over the last axis, for code that must vectorise across paths on a CPU.

`jax.vmap` moves the mapped axis to the front whenever operands differ in shape, so the
compiler ends up vectorising over a handful of assets. Here the paths, one to each SIMD lane, stay
on the last axis through the common primitives, and short reductions are written out. Any other
primitive goes through `jax.vmap`.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxmlmc._backend.barriers import MARK, behind_barrier, compute_once, value_or_tangent_once
from jaxmlmc._backend.plain import Shared
from jaxmlmc._support.jaxprs import bind, scan_layout, shapes_of
from jaxmlmc._support.primitives import Is, is_a
from jaxmlmc._support.types import Function, PyTree, Shape

_SHORT = 16  # terms, up to which a reduction is written out
_ROWS = 4  # entries, up to which a stacked vector is kept apart
_LONG = 600  # equations, from which on a function's results need a barrier before they are joined
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_min": lax.min,
    "reduce_max": lax.max,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_RUNNING = {"cumsum": lax.add, "cumprod": lax.mul, "cummin": lax.min, "cummax": lax.max}


class _Mapped(NamedTuple):
    """An array with one more axis, the last, than the jaxpr knows of."""

    array: jax.Array


@dataclasses.dataclass
class _Rows:
    """A short vector as its entries. XLA makes poor code of stacking and slicing them."""

    entries: list["Operand"]


Operand = Any  # a `_Mapped`, `_Rows`, or an array that is the same on every path


def _evaluated(
    traced: ClosedJaxpr,
    inputs: Sequence[Operand],
    rule: Callable[[JaxprEqn, list[Operand]], list[Operand]],
) -> list[Operand]:
    """Evaluate a jaxpr with `rule` in place of `bind`, looking inside nested `jit` calls."""
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs], strict=True))
    read = lambda atom: atom.val if isinstance(atom, Literal) else values[atom]
    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name == "jit":
            results = _evaluated(equation.params["jaxpr"], operands, rule)
        else:
            results = rule(equation, operands)
        values.update(zip(equation.outvars, results))
    return [read(atom) for atom in jaxpr.outvars]


def _reached(traced: ClosedJaxpr, mapped: list[bool]) -> list[bool]:
    """Which outputs depend on the inputs that are mapped."""
    mark = object()
    rule = lambda equation, xs: [any(x is mark for x in xs) and mark] * len(equation.outvars)
    return [x is mark for x in _evaluated(traced, [each and mark for each in mapped], rule)]


def _joined(operand: Operand, lanes: int, is_long: bool = False) -> Operand:
    if not isinstance(operand, _Rows):
        return operand
    if not any(isinstance(entry, _Mapped) for entry in operand.entries):
        return jnp.stack(operand.entries)
    rows = [_spread(entry, (), lanes) for entry in operand.entries]
    if is_long:  # XLA would put all the work into the concatenation, and not vectorise it
        return _Mapped(behind_barrier(rows[0], jnp.stack, rows))
    return _Mapped(
        jnp.stack([value_or_tangent_once(x) if x.dtype.kind == "f" else x for x in rows])
    )


def _entry(operand: Operand, place: int) -> Operand:
    """One entry of a vector, which is broadcast if need be."""
    if isinstance(operand, _Rows):
        return operand.entries[min(place, len(operand.entries) - 1)]
    if isinstance(operand, _Mapped):
        return _Mapped(_entry(operand.array, place)) if operand.array.ndim > 1 else operand
    return operand[min(place, len(operand) - 1)] if jnp.ndim(operand) else operand


def _spread(operand: Operand, shape: Shape, lanes: int) -> jax.Array:
    """`operand`, mapped or not, broadcast to (*shape, lanes)."""
    if isinstance(operand, _Mapped):
        array = operand.array
        axes = (*range(array.ndim - 1), len(shape))
    else:
        array, axes = operand, tuple(range(jnp.ndim(operand)))
    return lax.broadcast_in_dim(array, (*shape, lanes), axes)


def _written_out(join: Function, array: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    for axis in sorted(axes, reverse=True):
        terms = [lax.index_in_dim(array, i, axis, False) for i in range(array.shape[axis])]
        array = functools.reduce(join, terms)
    return array


def _running(join: Function, array: jax.Array, axis: int, reverse: bool) -> jax.Array:
    order = slice(None, None, -1 if reverse else 1)
    return jnp.stack(
        [*itertools.accumulate(jnp.unstack(array, axis=axis)[order], join)][order], axis
    )


def _first_extreme(name: str, array: jax.Array, axis: int) -> jax.Array:
    """`argmax` or `argmin` as two plain reductions, which unlike XLA's own are vectorised."""

    def reduced(join: Function, whole: Function, array: jax.Array) -> jax.Array:
        return (
            _written_out(join, array, (axis,))
            if array.shape[axis] <= _SHORT
            else whole(array, axis)
        )

    array = array.astype(jnp.int32) if array.dtype == bool else array
    best = reduced(*((lax.max, jnp.max) if name == "argmax" else (lax.min, jnp.min)), array)
    found = (array == jnp.expand_dims(best, axis)) | (array != array)
    places = lax.broadcasted_iota(jnp.int32, array.shape, axis)
    return reduced(lax.min, jnp.min, jnp.where(found, places, array.shape[axis]))


def _looked_up(equation: JaxprEqn, table: jax.Array, indices: jax.Array) -> jax.Array:
    """Entries of a table that all paths share. The lanes become the last axis of the result.

    XLA flattens the indices, and in reverse mode the adjoints too. What is fused into that is not
    vectorised, so both get a barrier.
    """
    params = equation.params | {"unique_indices": False, "indices_are_sorted": False}  # over lanes
    found = lax.gather_p.bind(table, compute_once(indices)[0].mT, **params)
    return value_or_tangent_once(found) if found.dtype.kind == "f" else found


def _scanned(lanes: int, equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
    """What no path touches, such as a loop's counter, stays without lanes."""
    (constants, carried), body = scan_layout(equation), equation.params["jaxpr"]
    fixed = operands[:constants]
    carry = operands[constants:][:carried]
    rows = operands[constants:][carried:]
    while True:
        touched = _reached(body, [isinstance(x, _Mapped) for x in (*fixed, *carry, *rows)])
        mapped = [isinstance(x, _Mapped) for x in carry] + [False] * (len(touched) - carried)
        wanted = [was or now for was, now in zip(mapped, touched)]
        spread = lambda values, wanted=wanted: [
            _Mapped(_spread(x, kind.shape, lanes)) if want else x
            for x, kind, want in zip(values, body.out_avals, wanted)
        ]
        carry = spread(carry)
        if wanted[:carried] == mapped[:carried]:
            break

    def step(carry: list[Operand], row: list[Operand]) -> tuple[list[Operand], list[Operand]]:
        rule = functools.partial(_apply, lanes)
        found = spread(_evaluated(body, [*fixed, *carry, *row], rule))
        return found[:carried], found[carried:]

    options = (equation.params[name] for name in ("length", "reverse", "unroll"))
    carry, outputs = lax.scan(step, carry, rows, *options)
    return [*carry, *outputs]


def _apply(lanes: int, equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
    mapped = [isinstance(operand, _Mapped) for operand in operands]
    if not any(mapped):
        return bind(equation, operands)
    name, params = equation.primitive.name, equation.params
    arrays = [x.array if is_mapped else x for x, is_mapped in zip(operands, mapped)]
    shapes = shapes_of(equation)
    if is_a(name, Is.ELEMENTWISE):
        results = bind(equation, [_spread(x, shapes[-1], lanes) for x in operands])
    elif name == "name" and params["name"] == MARK:
        results = [value_or_tangent_once(arrays[0])]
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
    elif name in _REDUCTIONS and 0 < math.prod(shapes[0][a] for a in params["axes"]) <= _SHORT:
        results = [_written_out(_REDUCTIONS[name], arrays[0], params["axes"])]
        if results[0].dtype == jnp.result_type(float) and arrays[0].size > 2 * results[0].size:
            # Otherwise each component that reads a sum would repeat it.
            results = list(compute_once(*results))
    elif name in _RUNNING and 0 < shapes[0][params["axis"]] <= _SHORT:
        results = [_running(_RUNNING[name], arrays[0], **params)]
    elif name in ("argmax", "argmin"):
        results = [_first_extreme(name, arrays[0], params["axes"][0]).astype(params["index_dtype"])]
    elif name == "dynamic_slice" and not any(mapped[1:]):
        sizes = {"slice_sizes": (*shapes[-1], lanes)}
        results = [lax.dynamic_slice_p.bind(*arrays, jnp.zeros_like(arrays[1]), **sizes)]
    elif name == "gather" and not mapped[0]:
        results = [_looked_up(equation, *arrays)]
    elif name == "scan":
        return _scanned(lanes, equation, operands)
    elif name == "dynamic_update_slice" and not any(mapped[2:]):  # in place, unlike a scatter
        whole, part = (_spread(x, shape, lanes) for x, shape in zip(operands[:2], shapes))
        results = [
            lax.dynamic_update_slice_p.bind(whole, part, *arrays[2:], jnp.zeros_like(arrays[2]))
        ]
    else:
        in_axes = [-1 if is_mapped else None for is_mapped in mapped]
        apply = functools.partial(jax.vmap, lambda *xs: bind(equation, xs), in_axes)
        if name.startswith(("unvmap", "custom_vmap")):
            # A verdict on the whole batch gets no lanes, or a `cond` would take both branches.
            with contextlib.suppress(ValueError):
                return apply(None)(*arrays)
        results = apply(-1)(*arrays)
    return [_Mapped(result) for result in results]


def _on_entries(lanes: int, equation: JaxprEqn, entries: list[Operand]) -> Operand:
    if not any(isinstance(x, _Mapped) for x in entries):
        return bind(equation, entries)[0]
    return _Mapped(bind(equation, [_spread(x, (), lanes) for x in entries])[0])


def _by_rows(lanes: int, equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
    """`_apply`, but a short vector that was stacked stays apart for as long as it can."""
    name, params, shapes = equation.primitive.name, equation.params, shapes_of(equation)
    if name == "stack" and len(operands) <= _ROWS and not shapes[0]:
        return (
            [_Rows(operands)]
            if any(isinstance(x, _Mapped) for x in operands)
            else bind(equation, operands)
        )
    if not (sizes := [len(x.entries) for x in operands if isinstance(x, _Rows)]):
        return _apply(lanes, equation, operands)
    if is_a(name, Is.ELEMENTWISE) and shapes[-1] == (max(sizes),):
        rows = ([_entry(x, n) for x in operands] for n in range(max(sizes)))
        return [_Rows([_on_entries(lanes, equation, row) for row in rows])]
    if name == "slice" and params["strides"] in (None, (1,)) and all(shapes[-1]):
        return [_Rows(operands[0].entries[params["start_indices"][0] : params["limit_indices"][0]])]
    if name in ("squeeze", "unstack"):
        return operands[0].entries
    return _apply(lanes, equation, [_joined(x, lanes) for x in operands])


def _marked(tree: PyTree) -> tuple[list[Operand], list[bool]]:
    """The leaves of a pytree, and whether each is shared."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Shared))
    return jax.tree.leaves(tree), [isinstance(x, Shared) for x in nodes for _ in jax.tree.leaves(x)]


def map_over_paths(batch_size: int, function: Function, *arguments: PyTree) -> PyTree:
    lanes = batch_size
    given = list(zip(*_marked(arguments)))
    one = (
        jax.ShapeDtypeStruct(x.shape if shared else x.shape[:-1], x.dtype) for x, shared in given
    )
    blanks = jax.tree.unflatten(jax.tree.structure(arguments), one)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*blanks)
    inputs = [x if shared else _Mapped(x) for x, shared in given]
    results = _evaluated(traced, inputs, functools.partial(_by_rows, lanes))
    is_long = len(traced.jaxpr.eqns) > _LONG
    found = zip((_joined(x, lanes, is_long) for x in results), *_marked(shapes))
    leaves = (x if shared else _spread(x, blank.shape, lanes) for x, blank, shared in found)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

"""A function whose integers and loop lengths are among its numbers, not part of its structure.

Traces that differ only in those then share their compiled code. Reverse mode cannot pass the loops.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Literal

from jaxmlmc._support.jaxprs import bind, scan_layout
from jaxmlmc._support.types import PyTree
from jaxmlmc._tracing.traced import Traced


def _as_a_number(value: PyTree) -> Array:
    """Tracing keeps an integer scalar in the structure, but not an entry of an array."""
    return jnp.asarray(np.full(2, value))[0]


def _evaluated(traced: ClosedJaxpr, inputs: Sequence[Array]) -> list[Array]:
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs]))

    def read(atom: PyTree) -> Array:
        if not isinstance(atom, Literal):
            return values[atom]
        kind: PyTree = atom.aval
        is_a_count = not kind.shape and jnp.issubdtype(kind.dtype, jnp.integer)
        return _as_a_number(np.asarray(atom.val, kind.dtype)) if is_a_count else atom.val

    for equation in jaxpr.eqns:
        operands, name = [*map(read, equation.invars)], equation.primitive.name
        if name == "jit":
            results = _evaluated(equation.params["jaxpr"], operands)
        elif name == "scan" and _is_a_plain_loop(equation):
            results = _looped(equation, operands)
        else:
            results = bind(equation, operands)
        values.update(zip(equation.outvars, results))
    return [*map(read, jaxpr.outvars)]


def _is_a_plain_loop(scan: PyTree) -> bool:
    constants, carried = scan_layout(scan)
    return len(scan.invars) == constants + carried and len(scan.outvars) == carried


def _looped(scan: PyTree, operands: list[Array]) -> list[Array]:
    constants, length = scan_layout(scan)[0], _as_a_number(np.int32(scan.params["length"]))
    body = lambda _, carry: _evaluated(scan.params["jaxpr"], [*operands[:constants], *carry])
    return lax.fori_loop(0, length, body, operands[constants:])


def loosened(function: Traced, *arguments: PyTree) -> Traced:
    """The same function of the same arguments, which are arrays."""

    def loose(*given: Array) -> PyTree:
        traced, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*given)
        return jax.tree.unflatten(jax.tree.structure(shapes), _evaluated(traced, given))

    return Traced(loose, *arguments, tames=False)

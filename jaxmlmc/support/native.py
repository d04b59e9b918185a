"""A whole computation as one native function on a CPU.

XLA launches each fused operation from an interpreter, which costs far more than a scalar step.
It spares loops that it finds small, by a mark that we put on a larger one.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxmlmc.support.jaxprs import ELEMENTWISE

_PLAIN = ELEMENTWISE | frozenset(
    """acos acosh argmax argmin asin asinh atanh bitcast_convert_type broadcast_in_dim ceil
    concatenate cond cummax cummin cumprod cumsum custom_jvp_call custom_vjp_call custom_vmap_call
    digamma dynamic_slice dynamic_update_slice floor gather iota jit le_to lgamma lt_to name
    nextafter pad reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem remat2
    reshape rev round scan shift_left shift_right_arithmetic shift_right_logical slice split squeeze
    stack stop_gradient transpose unstack while""".split()  # noqa: SIM905
)
_SMALL = 1024  # floats in a product or a sum. XLA hands larger ones to a library.


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _is_plain(equation: Any) -> bool:
    """Whether XLA can write it out, with no call into its runtime."""
    name, shapes = equation.primitive.name, [atom.aval.shape for atom in equation.invars]
    if name == "dot_general" or name.startswith("reduce_"):
        return max(map(math.prod, shapes)) <= _SMALL
    if name in ("scatter", "scatter-add"):
        return math.prod(shapes[1][:-1]) == 1  # at one index, it becomes the update of a slice
    return name in _PLAIN


def natively(function: Callable[[], Any]) -> tuple[Any, jax.Array]:
    """`function()` under `jit`, marked if all its operations are plain; and a number to return too.

    XLA aborts if a marked function ignores an argument. That number reads them all.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    arguments = {n: x for n, x in enumerate(traced.consts) if jnp.size(x)}

    @jax.jit
    def marked(arguments: dict[int, Any]) -> tuple[list[Any], Any]:
        empty = lambda x: jnp.zeros(x.shape, x.dtype)
        given = [arguments[n] if n in arguments else empty(x) for n, x in enumerate(traced.consts)]
        firsts = (jnp.ravel(x)[0].astype(float) for x in arguments.values())
        return jax.core.eval_jaxpr(traced.jaxpr, given), sum(firsts, jnp.zeros(()))

    results, witness = marked(arguments)
    if all(map(_is_plain, _equations(traced.jaxpr))):
        witness = set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), results), witness

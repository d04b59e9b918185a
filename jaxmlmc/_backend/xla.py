"""Options and marks that are private to XLA, for a CPU.

XLA compiles each fused operation apart and launches it from an interpreter, which costs far more
than a scalar step. It spares loops that it finds small, by a mark that we put on larger ones.
"""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxlib import xla_client

from jaxmlmc._support.checks import is_traced
from jaxmlmc._support.jaxprs import replaced, shapes_of
from jaxmlmc._support.primitives import Is, is_a
from jaxmlmc._support.settings import is_for_an_accelerator
from jaxmlmc._support.types import PyTree, Shape

# Host threads already keep every core busy with whole batches. Splitting each small kernel
# across cores as well costs more than it gains, and would let the core count change the code.
_CPU_OPTIONS: dict[str, str | int] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# What XLA can write into a native function, beside the elementwise primitives.
_PLAIN = frozenset(
    """acos acosh asin asinh atanh bitcast_convert_type broadcast_in_dim ceil complex concatenate
    cond custom_jvp_call custom_vjp_call custom_vmap_call digamma dynamic_slice dynamic_update_slice
    floor gather imag iota jit le_to lgamma lt_to name nextafter optimization_barrier pad
    platform_index population_count random_bits random_fold_in random_split random_unwrap
    random_wrap real reduce reduce_xor rem remat2 reshape rev round scan shift_left
    shift_right_arithmetic shift_right_logical slice split squeeze stack stop_gradient transpose
    unstack while""".split()  # noqa: SIM905
)
_IF_SMALL = frozenset(
    """argmax argmin cummax cummin cumprod cumsum dot_general reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum""".split()  # noqa: SIM905
)
_SMALL = 1024  # floats in an operand. XLA hands large products and sums to a library.


def compiler_options() -> dict[str, str | int]:
    return {} if is_for_an_accelerator() else dict(_CPU_OPTIONS)


def own_stream() -> contextlib.AbstractContextManager[object]:
    """A CPU device otherwise queues the calls of all threads."""
    stream = getattr(xla_client, "execution_stream_id", None)
    if stream is None or is_for_an_accelerator():
        return contextlib.nullcontext()
    return stream(threading.get_native_id())


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _is_a_wide_product(shapes: tuple[Shape, ...], axes: tuple[PyTree, PyTree]) -> bool:
    """Whether it multiplies two matrices with a side of 8 or more. That too goes to a library."""
    size = lambda shape, chosen: math.prod(shape[axis] for axis in chosen)
    summed, stacked = (size(shapes[0], pair[0]) for pair in axes)
    sides = [math.prod(shape) // max(1, summed * stacked) for shape in shapes]
    return min(sides) > 1 and max(summed, *sides) >= 8


def _is_plain(equation: JaxprEqn) -> bool:
    """Whether XLA can write it out, with no call into its runtime."""
    name, shapes = equation.primitive.name, shapes_of(equation)[: len(equation.invars)]
    if name == "dot_general" and _is_a_wide_product(shapes, equation.params["dimension_numbers"]):
        return False
    if name in _IF_SMALL:
        return max(map(math.prod, shapes)) <= _SMALL
    if name in ("scatter", "scatter-add"):
        return math.prod(shapes[1][:-1]) == 1  # at one index, it becomes the update of a slice
    return name in _PLAIN or is_a(name, Is.ELEMENTWISE)


def natively(function: Callable[[], PyTree], longest: float = math.inf) -> tuple[PyTree, PyTree]:
    """XLA aborts if a marked function ignores an argument, so the token reads them all."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    fixed = [x if jnp.size(x) else np.zeros(x.shape, x.dtype) for x in traced.consts]
    arguments = {n: x for n, x in enumerate(fixed) if is_traced(x)}

    def evaluated(arguments: dict[int, PyTree]) -> PyTree:
        leaves = jax.core.eval_jaxpr(traced.jaxpr, replaced(fixed, arguments, arguments.values()))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    equations = list(_equations(traced.jaxpr))
    suits = len(equations) <= longest and all(map(_is_plain, equations))
    if not suits or is_for_an_accelerator():
        return evaluated(arguments), None
    read = lambda arguments: sum(jnp.ravel(x)[0] != 0 for x in arguments.values())
    results, number = jax.jit(lambda given: (evaluated(given), read(given)))(arguments)
    return results, set_xla_metadata(number, xla_cpu_small_call="true", inlineable="false")

"""Which entries of a function's result are zero whatever its arguments."""

from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxmlmc.support.checks import Function, is_traced
from jaxmlmc.support.jaxprs import bind, interpret

_MOVES = frozenset(
    "broadcast_in_dim concatenate reshape slice squeeze stack transpose unstack".split()  # noqa: SIM905
)


def _live(operand: Any) -> np.ndarray:
    """The entries that may not be zero."""
    is_key = jax.dtypes.issubdtype(getattr(operand, "dtype", float), jax.dtypes.prng_key)
    if is_key or is_traced(operand):
        return np.ones(operand.shape, bool)
    return np.asarray(operand) != 0


def _rule(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name, live = equation.primitive.name, list(map(_live, operands))
    shapes = [atom.aval.shape for atom in equation.outvars]  # type: ignore[attr-defined]
    if not all(map(np.all, live)):
        if name in _MOVES:
            with jax.ensure_compile_time_eval():
                return bind(equation, live)
        if name in ("convert_element_type", "copy", "div", "neg"):
            return [np.broadcast_to(live[0], shapes[0])]
        if name in ("add", "mul", "sub"):
            return [live[0] & live[1] if name == "mul" else live[0] | live[1]]
    return [np.ones(shape, bool) for shape in shapes]


def may_be_nonzero(function: Function, *shapes: tuple[int, ...]) -> np.ndarray:
    """False proves an entry zero. A number that JAX is tracing may have any value."""
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*map(np.zeros, shapes))
    return _live(interpret(traced.jaxpr, traced.consts, list(map(np.ones, shapes)), _rule)[0])

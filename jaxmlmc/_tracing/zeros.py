"""Which entries of a function's result are zero whatever its arguments."""

import jax
import numpy as np

from jaxmlmc._support.checks import is_traced
from jaxmlmc._support.primitives import Is, is_a
from jaxmlmc._support.types import Function
from jaxmlmc._tracing.program import Equation, Value
from jaxmlmc._tracing.traced import Traced


def _live(operand: Value) -> np.ndarray:
    """The entries that may not be zero."""
    is_key = jax.dtypes.issubdtype(getattr(operand, "dtype", float), jax.dtypes.prng_key)
    if is_key or is_traced(operand):
        return np.ones(operand.shape, bool)
    return np.asarray(operand) != 0


def _rule(equation: Equation, numbers: list[Value], operands: list[Value]) -> list[Value]:
    name, live = equation.operation.name, list(map(_live, operands))
    shapes = equation.shapes[len(operands) :]
    if not all(map(np.all, live)):
        if is_a(name, Is.REARRANGING):
            with jax.ensure_compile_time_eval():
                return equation.operation(numbers, *live)
        if name in ("convert_element_type", "copy", "div", "neg"):
            return [np.broadcast_to(live[0], shapes[0])]
        if name in ("add", "mul", "sub"):
            return [live[0] & live[1] if name == "mul" else live[0] | live[1]]
    return [np.ones(shape, bool) for shape in shapes]


def may_be_nonzero(function: Function) -> np.ndarray:
    """False proves an entry zero. A number that JAX is tracing may have any value."""
    assert isinstance(function, Traced)
    program, numbers = function.structure.program, function.current().numbers
    given = [np.ones(shape) for shape in function.argument_shapes]
    bound = len(program.inputs) - len(given)
    read = program.interpret(_rule, [*given, *numbers[:bound]], numbers[bound:])
    return _live(read(program.outputs[0]))

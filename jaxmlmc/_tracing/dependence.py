"""How a program's result depends on one of its arguments.

Each rule answers one question. It maps the marks of an operation's operands to that of its results,
and is asked only if some operand depends on the argument.
"""

import enum
from collections.abc import Callable

import jax
import numpy as np

from jaxmlmc._support.primitives import Is, is_a
from jaxmlmc._support.types import Function, Numbers
from jaxmlmc._tracing.lifting import Lifter
from jaxmlmc._tracing.program import Equation, Operation, Program


class Dependence(enum.IntEnum):
    """How entry i of a value depends on the argument. Each proves more than those after it."""

    NONE = 0
    PROPORTIONAL = 1  # to the argument's entry i
    LINEAR = 2  # in that entry, with a constant term
    OWN = 3  # on that entry alone
    MIXED = 4


Rule = Callable[[Operation, list[Dependence]], Dependence]


def follow(program: Program, rule: Rule, argument: int, result: int = 0) -> Dependence:
    """The mark that a rule gives to one of the program's results."""

    def step(equation: Equation, marks: list[Dependence]) -> Dependence:
        return rule(equation.operation, marks) if any(marks) else Dependence.NONE

    inputs = [Dependence.PROPORTIONAL * (n == argument) for n in range(len(program.inputs))]
    return Dependence(program.follow(step, inputs)(program.outputs[result]))


def entry_by_entry(operation: Operation, marks: list[Dependence]) -> Dependence:
    """How each entry of the results depends on the argument's entry in the same place."""
    name, worst, moving = operation.name, max(marks), sum(map(bool, marks))
    if not is_a(name, Is.ELEMENTWISE):
        return Dependence.MIXED
    if name in ("add", "add_any", "sub"):
        return worst if all(marks) else max(worst, Dependence.LINEAR)
    scales = name in ("mul", "neg", "copy") or (name == "div" and marks[0])
    floats = np.float32, np.float64, np.complex64, np.complex128
    casts = name == "convert_element_type" and operation.param("new_dtype") in floats
    return worst if (scales and moving == 1) or casts else max(worst, Dependence.OWN)


def row_by_row(operation: Operation, marks: list[Dependence]) -> Dependence:
    """At most OWN if row i of the value sees only entry i of the argument, a vector.

    A row may grow and be summed again, as it is when each entry is interpolated on a grid.
    """
    grows = operation.name == "broadcast_in_dim" and 0 in operation.param("broadcast_dimensions")
    sums = operation.name == "reduce_sum" and 0 not in operation.param("axes")
    axes = operation.param("dimension_numbers") if operation.name == "gather" else None
    looks_up = axes and not (marks[0] or axes.offset_dims or axes.start_index_map[1:])
    is_apart = grows or sums or looks_up
    return max(*marks, Dependence.OWN) if is_apart else entry_by_entry(operation, marks)


def affine(operation: Operation, marks: list[Dependence]) -> Dependence:
    """At most LINEAR if the value is affine in the argument's entries taken together.

    An index or a condition that depends on the argument has already lost that mark.
    """
    is_by_a_constant = operation.name == "dot_general" and not all(marks)
    is_linear = is_a(operation.name, Is.LINEAR) or is_by_a_constant
    keeps = is_linear or entry_by_entry(operation, marks) <= Dependence.LINEAR
    return max(marks) if keeps else Dependence.MIXED


def growth(operation: Operation, marks: list[Dependence]) -> Dependence:
    """MIXED if the value may grow faster than the argument."""
    is_a_product = sum(map(bool, marks)) > 1 and operation.name in ("mul", "dot_general")
    return Dependence.MIXED if is_a_product or is_a(operation.name, Is.SUPERLINEAR) else max(marks)


def between_jumps(operation: Operation, marks: list[Dependence]) -> Dependence:
    """NONE if the value is constant between its jumps."""
    return Dependence.NONE if is_a(operation.name, Is.STEPPED) else max(marks)


def is_piecewise_linear(function: Function, x: Numbers) -> bool:
    """True proves that JAX finds no second derivative: x reaches the slope only by comparisons."""
    slope = jax.make_jaxpr(lambda x, v: jax.jvp(function, (x,), (v,))[1])(x, x)
    return not follow(Lifter(tames=False, depth=0).program(slope), between_jumps, 0)

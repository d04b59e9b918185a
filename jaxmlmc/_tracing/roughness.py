"""Whether a function can jump or kink when some of its inputs move, as far as its trace shows."""

import enum
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jax import Array

from jaxmlmc._support.primitives import Is, is_a
from jaxmlmc._support.types import Function, PyTree, Scalar
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc._tracing.program import Equation, Operation, Program
from jaxmlmc._tracing.traced import Traced

_ROUNDINGS = ("ceil", "floor", "round", "sign")


class Roughness(enum.IntEnum):
    """The worst that a trace shows. Each is rougher than those before it."""

    SMOOTH = 0
    KINKED = 1  # but continuous
    UNSURE = 2  # it compares, rounds or makes an integer, as `where(x > 0, x, 0)` does
    STEPPED = 3  # and makes a float of that alone, as an indicator does
    BROKEN = 4  # known to jump


class _Motion(enum.IntEnum):
    STILL = 0
    BY_STEPS = 1
    FREE = 2


def _own_roughness(operation: Operation) -> Roughness:
    if is_a(operation.name, Is.KINKED):
        return Roughness.KINKED
    is_smooth = is_a(operation.name, Is.SMOOTH) and not operation.makes_integers
    return Roughness.SMOOTH if is_smooth else Roughness.UNSURE


def _rule(equation: Equation, marks: list[_Motion]) -> tuple[_Motion, Roughness]:
    """How an equation's results move, and how rough the equation makes them."""
    operation, motion = equation.operation, max(marks, default=_Motion.STILL)
    name = operation.name
    if not motion:
        return _Motion.STILL, Roughness.SMOOTH
    picks = name == "select_n" and not any(marks[1:])
    casts = name == "convert_element_type" and not operation.makes_integers
    if picks or name in _ROUNDINGS or (casts and motion == _Motion.BY_STEPS):
        return _Motion.BY_STEPS, Roughness.STEPPED
    if name == "sort" and equation.results > 1:  # it gives ranks
        return motion, Roughness.UNSURE
    if is_a(name, Is.STEPPED) or operation.makes_integers:
        return _Motion.BY_STEPS, Roughness.UNSURE
    inner = (x.operation for program in operation.programs() for x in program.all_equations())
    return motion, max(map(_own_roughness, (operation, *inner)))


class Flow:
    """What moves in a traced function, when the arguments and the numbers marked True do."""

    def __init__(self, function: Function, arguments: Sequence[bool], numbers: Sequence[bool] = ()):
        assert isinstance(function, Traced)
        self.program: Program = function.structure.program
        self.rough: list[tuple[Equation, Roughness]] = []

        def rule(equation: Equation, marks: list[_Motion]) -> _Motion:
            motion, roughness = _rule(equation, marks)
            self.rough += [(equation, roughness)] * bool(roughness)
            return motion

        marks = [_Motion.FREE * bool(x) for x in (*arguments, *numbers)]
        count = len(self.program.inputs)
        self.moves = self.program.follow(rule, (marks + [0] * count)[:count], marks[count:])

    @property
    def roughness(self) -> Roughness:
        found = max((roughness for _, roughness in self.rough), default=Roughness.SMOOTH)
        moving = lambda name: any(
            equation.operation.name == name and self.moves(equation.operands[-1])
            for equation in self.program.equations
        )
        signs = moving("div") and (found or moving("sqrt"))  # as x / |x| does
        return max(found, Roughness.UNSURE) if signs else found


def moving_results(function: Traced) -> PyTree:
    """The result's pytree, with True for each leaf that the first argument reaches."""
    flow = Flow(function, [True])
    marks = (bool(flow.moves(atom)) for atom in flow.program.outputs)
    return function.structure.trees[1].unflatten(marks)


def roughness_of(marked: PyTree, *arguments: bool) -> Roughness:
    """The roughness of a function from `moving_results`, if the `arguments` marked True move too.

    Arguments beyond those given are like the last.
    """
    if not isinstance(marked, Traced):
        return Roughness.SMOOTH
    count = marked.structure.trees[0].num_leaves
    return Flow(
        marked, [*arguments, *arguments[-1:] * count][:count], marked.current().numbers
    ).roughness


def has_only_guards(function: Function, argument: int) -> bool:
    """Whether all that is rough in an argument is a plain `maximum` or `minimum`."""
    return all(equation.operation.name in ("max", "min") for equation in _rough(function, argument))


def guards(function: Function, argument: int, *arguments: Scalar) -> Iterator[Array]:
    """Which side each of those takes at these arguments."""
    assert isinstance(function, Traced)
    trace = function.current()
    program, bound = trace.structure.program, len(trace.structure.program.inputs) - len(arguments)
    for equation in _rough(function, argument):
        sides = program._replace(outputs=equation.operands)
        yield jnp.greater(*sides(trace.numbers[bound:], *arguments, *trace.numbers[:bound]))


def _rough(function: Function, argument: int) -> list[Equation]:
    arguments = [n == argument for n in range(structure_of(function).trees[0].num_leaves)]
    return [equation for equation, _ in Flow(function, arguments).rough]


def reads_only_the_first_entry(function: Function) -> bool:
    """True proves that it reads only the first entry of its first argument, a vector."""
    program = structure_of(function).program
    readers = (equation.operation for equation in program.equations if 0 in equation.operands)
    first = lambda op: op.name == "slice" and op.param("limit_indices") == (1,)
    return 0 not in program.outputs and all(map(first, readers))

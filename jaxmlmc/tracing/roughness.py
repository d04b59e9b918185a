"""Whether a function can jump or kink when some of its inputs move, as far as its trace shows."""

import enum
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp

from jaxmlmc.tracing.program import Equation, Primitive, Program
from jaxmlmc.tracing.structure import JUMPS, operations_of
from jaxmlmc.tracing.traced import Traced

_KINKS = frozenset("abs clamp cummax cummin max min reduce_max reduce_min sort".split())  # noqa: SIM905
# Any primitive that is in neither list may jump. Operations that hold programs are as those are.
_SMOOTH = frozenset(
    """acos acosh add add_any and asin asinh atan atanh bessel_i0e bessel_i1e broadcast_in_dim call
    cbrt cholesky complex concatenate cond conj conv_general_dilated convert_element_type copy cos
    cosh cumlogsumexp cumprod cumsum custom_jvp custom_linear_solve custom_vjp device_put digamma
    div dot_general dynamic_slice dynamic_update_slice erf erf_inv erfc exp exp2 expm1 fft gather
    igamma igammac imag integer_pow iota lgamma log log1p logistic mul name neg not
    optimization_barrier or pad polygamma pow random_bits random_fold_in random_split random_unwrap
    random_wrap real reduce_and reduce_or reduce_prod reduce_sum reshape rev rsqrt scan scatter
    scatter-add select_n sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh
    tile transpose triangular_solve unstack while""".split()  # noqa: SIM905
)
_UNSTEPPED = ("atan2", "call_hi_primitive", "rem")  # they may move between their jumps
_ROUNDINGS = ("ceil", "floor", "round", "sign")


class Roughness(enum.IntEnum):
    SMOOTH = 0
    KINKED = 1  # but continuous
    UNSURE = 2  # it compares, rounds or makes an integer, as `where(x > 0, x, 0)` does
    STEPPED = 3  # and makes a float of that alone, as an indicator does
    BROKEN = 4  # known to jump


class _Motion(enum.IntEnum):
    STILL = 0
    BY_STEPS = 1
    FREE = 2


def _is_float(operation: Any) -> bool:
    dtype = dict(operation.params).get("new_dtype") if isinstance(operation, Primitive) else None
    return dtype is None or bool(jnp.issubdtype(dtype, jnp.inexact))


def _own_roughness(operation: Any) -> Roughness:
    if operation.name in _KINKS:
        return Roughness.KINKED
    is_smooth = operation.name in _SMOOTH and _is_float(operation)
    return Roughness.SMOOTH if is_smooth else Roughness.UNSURE


def _step(equation: Equation, marks: list[_Motion]) -> tuple[_Motion, Roughness]:
    name, motion = equation.operation.name, max(marks, default=_Motion.STILL)
    if not motion:
        return _Motion.STILL, Roughness.SMOOTH
    picks = name == "select_n" and not any(marks[1:])
    casts = name == "convert_element_type" and _is_float(equation.operation)
    if picks or name in _ROUNDINGS or (casts and motion == _Motion.BY_STEPS):
        return _Motion.BY_STEPS, Roughness.STEPPED
    if name == "top_k" or (name == "sort" and equation.results > 1):  # ranks
        return motion, Roughness.UNSURE
    if (name in JUMPS and name not in _UNSTEPPED) or not _is_float(equation.operation):
        return _Motion.BY_STEPS, Roughness.UNSURE
    return motion, max(map(_own_roughness, operations_of(equation)))


class Flow:
    """What moves in a function, when the arguments and numbers marked True do."""

    def __init__(self, function: Traced, arguments: Sequence[bool], numbers: Sequence[bool] = ()):
        self.program: Program = function.current().structure.program
        self.rough: list[tuple[Equation, Roughness]] = []

        def step(equation: Equation, mark: Any) -> _Motion:
            motion, roughness = _step(equation, [*map(mark, equation.operands + equation.numbers)])
            self.rough += [(equation, roughness)] * bool(roughness)
            return motion

        marks = [_Motion.FREE * bool(x) for x in (*arguments, *numbers)]
        count = len(self.program.inputs)
        self.moves = self.program.followed((marks + [0] * count)[:count], step, marks[count:])

    @property
    def roughness(self) -> Roughness:
        found = max((roughness for _, roughness in self.rough), default=Roughness.SMOOTH)
        moving = lambda name: any(
            equation.operation.name == name and self.moves(equation.operands[-1])
            for equation in self.program.equations
        )
        signs = moving("div") and (found or moving("sqrt"))  # as x / |x| does
        return max(found, Roughness.UNSURE) if signs else found


def moving_results(function: Traced) -> Any:
    """The result's pytree, with True for each leaf that the first argument reaches."""
    flow = Flow(function, [True])
    marks = (bool(flow.moves(atom)) for atom in flow.program.outputs)
    return function.structure.trees[1].unflatten(marks)


def roughness_of(marked: Any, *arguments: bool) -> Roughness:
    """Of a function from `moving_results`. Arguments beyond those given are like the last."""
    if not isinstance(marked, Traced):
        return Roughness.SMOOTH
    count = marked.structure.trees[0].num_leaves
    return Flow(
        marked, [*arguments, *arguments[-1:] * count][:count], marked.current().numbers
    ).roughness


def has_only_guards(function: Traced, argument: int) -> bool:
    """Whether all that is rough in an argument is a plain `maximum` or `minimum`."""
    return all(equation.operation.name in ("max", "min") for equation in _rough(function, argument))


def guards(function: Traced, argument: int, *arguments: Any) -> Iterator[Any]:
    """Which side each of those takes."""
    trace = function.current()
    program, bound = trace.structure.program, len(trace.structure.program.inputs) - len(arguments)
    for equation in _rough(function, argument):
        sides = program._replace(outputs=equation.operands)
        yield jnp.greater(*sides(trace.numbers[bound:], *arguments, *trace.numbers[:bound]))


def _rough(function: Traced, argument: int) -> list[Equation]:
    arguments = [n == argument for n in range(function.structure.trees[0].num_leaves)]
    return [equation for equation, _ in Flow(function, arguments).rough]


def reads_only_the_first_entry(function: Traced) -> bool:
    """Of its first argument, a vector."""
    program = function.structure.program
    readers = (equation.operation for equation in program.equations if 0 in equation.operands)
    first = lambda op: op.name == "slice" and dict(op.params)["limit_indices"] == (1,)
    return 0 not in program.outputs and all(map(first, readers))

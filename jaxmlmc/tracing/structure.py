"""A program with the shape of its arguments and results, and what can be proved about it."""

import enum
import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmlmc.support.digests import digest, without_addresses
from jaxmlmc.support.jaxprs import ELEMENTWISE
from jaxmlmc.tracing.program import Equation, Operation, Primitive, Program, Type, parts

_STEPS = frozenset("argmax argmin ceil eq floor ge gt is_finite le lt ne round sign".split())  # noqa: SIM905
# Later releases of JAX hide `searchsorted` in a high-level primitive.
JUMPS = _STEPS | {"atan2", "call_hi_primitive", "pure_callback", "rem"}
_TOTAL = frozenset(
    """abs add broadcast_in_dim concatenate convert_element_type cos dot_general exp integer_pow max
    min mul neg reduce_sum reshape sin slice square squeeze stack sub tanh""".split()  # noqa: SIM905
)
# These move or add entries. An index or a condition that moves has already left linear values.
_LINEAR = frozenset(
    """broadcast_in_dim concatenate cumsum dynamic_slice dynamic_update_slice gather pad reduce_sum
    reshape rev scatter scatter-add select_n slice split squeeze stack transpose
    unstack""".split()  # noqa: SIM905
)
_FAST = frozenset(["cosh", "exp", "exp2", "expm1", "integer_pow", "pow", "sinh", "square"])
_REALS = np.dtype("float32"), np.dtype("float64")

_existing: weakref.WeakValueDictionary[Any, "Structure"] = weakref.WeakValueDictionary()
_lock = threading.Lock()


class Dependence(enum.IntEnum):
    """Of entry i of a value on one argument. Each proves more than those after it."""

    NONE = 0
    PROPORTIONAL = 1  # to the argument's entry i
    LINEAR = 2  # in it, with a constant term
    OWN = 3  # on that entry alone
    MIXED = 4


def _dependence(operation: Operation, marks: list[Dependence]) -> Dependence:
    worst, moving = max(marks, default=Dependence.NONE), sum(map(bool, marks))
    if not worst or operation.name not in ELEMENTWISE:
        return worst and Dependence.MIXED
    if operation.name in ("add", "add_any", "sub"):
        return worst if all(marks) else max(worst, Dependence.LINEAR)
    scales = operation.name in ("mul", "neg", "copy") or (operation.name == "div" and marks[0])
    if (scales and moving == 1) or _is_smooth_cast(operation):
        return worst
    return max(worst, Dependence.OWN)


def _is_smooth_cast(operation: Operation) -> bool:
    params = dict(operation.params) if isinstance(operation, Primitive) else {}
    return operation.name == "convert_element_type" and params["new_dtype"] in _REALS


class Structure:
    """Equal structures are one object, so JAX's caches compare them at no cost."""

    program: Program
    results: tuple[Type, ...]
    trees: tuple[Any, Any]  # of the arguments and of the result
    name: str  # the same in any process with this release of JAX
    work = 0.0  # roughly how many arithmetic operations one call takes

    def __new__(cls, program: Program, results: tuple[Type, ...], trees: Any) -> "Structure":
        name = digest(without_addresses(repr((program, results, trees))))
        # A callback's text says nothing of what it computes.
        key = name, trees, tuple(map(_comparable, filter(_is_opaque, parts(program))))
        with _lock:
            if (self := _existing.get(key)) is None:
                self = _existing[key] = super().__new__(cls)
                self.program, self.results, self.trees, self.name = program, results, trees, name
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Structure, (self.program, self.results, self.trees)

    def __repr__(self) -> str:
        return self.name

    @functools.cached_property
    def _operations(self) -> list[Operation]:
        """At any depth, but not those of custom derivatives."""
        return [op for equation in self.program.equations for op in operations_of(equation)]

    @property
    def names(self) -> set[str]:
        return {operation.name for operation in self._operations}

    def uses(self, name: str) -> bool:
        return any(name in operation.name for operation in self._operations)

    def _params(self, name: str) -> list[Any]:
        found = (dict(op.params) for op in self._operations if isinstance(op, Primitive))
        return [params[name] for params in found if name in params]

    @property
    def can_jump(self) -> bool:
        """False proves it continuous: nothing compares, rounds, or makes an integer."""
        whole = not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in self._params("new_dtype"))
        return whole or any(operation.name in JUMPS for operation in self._operations)

    @property
    def reads_raw_bits(self) -> bool:
        """Whether it uses `jax.random.bits` itself, whose width and meaning change with x64."""
        for program in (x for x in parts(self.program) if isinstance(x, Program)):
            names = [""] * len(program.inputs)  # of the operation behind each value
            for operation, operands, _, results in program.equations:
                is_raw = any(isinstance(x, int) and names[x] == "random_bits" for x in operands)
                if is_raw and operation.name not in (
                    "rem",
                    "shift_right_logical",
                ):  # as JAX's laws do
                    return True
                names += [operation.name] * results
        return False

    @property
    def has_a_domain(self) -> bool:
        """False proves that only overflow can make finite arguments give NaN."""
        divides = min(self._params("y"), default=0) < 0  # the exponent of integer_pow
        return divides or any(operation.name not in _TOTAL for operation in self._operations)

    def dependence(self, argument: int, result: int = 0) -> Dependence:
        """The least that can be proved of a result."""
        return self._followed(argument, _dependence, result)

    def reads(self, argument: int, result: int = 0) -> bool:
        """False proves that the result ignores this argument."""
        return bool(self.dependence(argument, result))

    def is_elementwise(self, argument: int, result: int = 0) -> bool:
        return self.dependence(argument, result) <= Dependence.OWN

    def is_piecewise_constant(self, argument: int) -> bool:
        """True proves that the result sees the argument only through comparisons and rounding."""
        smooth = lambda op, marks: max([Dependence.NONE, *(() if op.name in _STEPS else marks)])
        return self.reads(argument) and not self._followed(argument, smooth)

    def is_affine(self, argument: int) -> bool:
        """True proves it, as for one component or a weighted mean."""

        def rule(operation: Operation, marks: list[Dependence]) -> Dependence:
            moves = operation.name in _LINEAR or (
                operation.name == "dot_general" and not all(marks)
            )
            keeps = moves or _dependence(operation, marks) <= Dependence.LINEAR
            return max([Dependence.NONE, *marks]) if keeps else Dependence.MIXED

        return self._followed(argument, rule) <= Dependence.LINEAR

    def may_outgrow(self, argument: int) -> bool:
        """Whether it multiplies or raises what depends on the argument, and so may grow fast."""

        def rule(operation: Operation, marks: list[Dependence]) -> Dependence:
            moving = sum(map(bool, marks))
            product = moving > 1 and operation.name in ("mul", "dot_general")
            fast = product or (moving and operation.name in _FAST)
            return Dependence.MIXED if fast else max([Dependence.NONE, *marks])

        return self._followed(argument, rule) == Dependence.MIXED

    def _followed(
        self, argument: int, rule: Callable[..., Dependence], result: int = 0
    ) -> Dependence:
        inputs = [
            Dependence.PROPORTIONAL * (n == argument) for n in range(len(self.program.inputs))
        ]
        step = lambda equation, mark: rule(equation.operation, [*map(mark, equation.operands)])
        return Dependence(self.program.followed(inputs, step)(self.program.outputs[result]))


def operations_of(equation: Equation) -> Any:
    yield equation.operation
    fields = (value for name, value in vars(equation.operation).items() if name != "rule")
    for program in _outermost_programs(tuple(fields)):
        for inner in program.equations:
            yield from operations_of(inner)


def _outermost_programs(value: Any) -> Any:
    if isinstance(value, Program):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            yield from _outermost_programs(item)


def _is_opaque(part: Any) -> bool:
    """An object whose text may not tell it from another, and that must compare itself."""
    plain = tuple | Operation | int | float | str | bytes
    return not isinstance(part, plain) and part is not None and type(part).__hash__ is not None


def _comparable(part: Any) -> Any:
    """A high-level primitive holds types, which the text has too and a pickle makes unequal."""
    return (type(part), *part.params.items()) if hasattr(part, "in_avals_flat") else part

"""Turning a jaxpr into a `Program` and a list of the numbers that it held.

JAX writes the constants of a closure into the jaxpr, so `lambda s: s - 100` and `lambda s: s - 90`
would compile apart. Lifting makes each such number an argument, also within loops, branches and
custom derivatives. The two functions then have one program, and share their compiled code.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxmlmc._support.digests import without_addresses
from jaxmlmc._support.jaxprs import bind, replaced, scan_layout, shapes_of
from jaxmlmc._support.types import Function
from jaxmlmc._tracing import program
from jaxmlmc._tracing.program import (
    Atom,
    Constant,
    Equation,
    Number,
    Operation,
    Program,
    Type,
    Value,
)

_CALLS = frozenset(["jit", "closed_call", "core_call", "eval_jaxpr", "remat2", "checkpoint"])
_CHEAP_EXPONENTS = (0.5, 2, 3)  # as constants, XLA computes these ten times faster
_RULE_DEPTH = 3  # rules call their own function, so they nest without end. Duals need three.


class Known:
    """A value that the jaxpr holds. Where it is used decides whether it is a number."""

    def __init__(self, value: Value, aval: Any) -> None:
        self.type, self.value = Type(aval.shape, aval.dtype), value
        if not isinstance(value, jax.Array):
            self.value = np.array(value, aval.dtype)  # a copy, since the user's may change

    def is_cheap_exponent(self) -> bool:
        """Whether a power to this value is worth compiling for that value alone."""
        plain = isinstance(self.value, np.ndarray) and not self.type.shape
        return plain and self.value in _CHEAP_EXPONENTS

    def constant(self) -> Constant:
        return Constant(self.type, np.asarray(self.value).tobytes())


@dataclasses.dataclass
class Lifter:
    """Makes programs that share one list of numbers."""

    tames: bool  # whether roots get finite derivatives at zero
    depth: int = _RULE_DEPTH  # of the custom derivatives that are still to be traced
    lifts: bool = True  # False leaves the numbers in the program
    known: dict[Known, int] = dataclasses.field(default_factory=dict)  # with their places

    def atom(self, value: Atom | Known) -> Atom:
        """An operand as the program holds it. An index stays a constant, since it is structure."""
        if not isinstance(value, Known):
            return value
        is_scalar = isinstance(value.value, np.ndarray) and not value.type.shape
        is_index = is_scalar and not value.type.is_smooth
        if is_index or not self.lifts:
            return value.constant()
        return Number(self.known.setdefault(value, len(self.known)))

    def program(self, jaxpr: Any) -> Program:
        """The program of a closed jaxpr. Its numbers are added to `known`."""
        inputs = tuple(Type.of(aval) for aval in jaxpr.in_avals)
        writer = _Writer(self, len(inputs))
        outputs = tuple(map(self.atom, writer.inline(jaxpr, range(len(inputs)))))
        return Program(inputs, tuple(writer.equations), outputs)

    def traced(self, function: Callable[..., Function], *types: Type) -> Program:
        """The program of a function of arguments of these types."""
        return self.program(jax.make_jaxpr(function)(*(kind.blank() for kind in types)))


class _Writer:
    """Collects one program's equations. Values are numbered in the order in which they arise."""

    def __init__(self, lifter: Lifter, inputs: int) -> None:
        self.lifter, self.values = lifter, inputs
        self.equations: list[Equation] = []

    def inline(self, called: Any, operands: Sequence[Value]) -> list[Value]:
        """Write all the equations of a jaxpr on these operands, and return its results."""
        jaxpr, consts = getattr(called, "jaxpr", called), getattr(called, "consts", ())
        values = {var: Known(const, var.aval) for var, const in zip(jaxpr.constvars, consts)}
        values.update(zip(jaxpr.invars, operands, strict=True))
        read = lambda x: Known(x.val, x.aval) if isinstance(x, Literal) else values[x]
        for equation in jaxpr.eqns:
            results = self.write(equation, [*map(read, equation.invars)])
            values.update(zip(equation.outvars, results))
        return list(map(read, jaxpr.outvars))

    def write(self, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        """Write one equation, and return its results."""
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:  # our own loops recompute every step, so checkpoints can go too
            return self.inline(params.get("jaxpr") or params["call_jaxpr"], operands)
        if name == "pvary":  # a type of `shard_map`, which programs set as they run
            return operands
        if name == "convert_element_type" and _is_plain_cast(operands[0], params["new_dtype"]):
            return [Known(operands[0].value, equation.outvars[0].aval)]  # so that 100 is as 100.0
        if name == "pow" and isinstance(operands[1], Known) and operands[1].is_cheap_exponent():
            operands[1] = operands[1].constant()
        inner = dataclasses.replace(self.lifter, known={})
        operation, count = _operation(equation, inner), len(equation.outvars)
        atoms = lambda values: tuple(map(self.lifter.atom, values))
        self.equations.append(
            Equation(operation, atoms(operands), atoms(inner.known), count, shapes_of(equation))
        )
        self.values += count
        return range(self.values - count, self.values)


def _is_plain_cast(operand: Value, dtype: Any) -> bool:
    """Whether NumPy can do it now, with the result that XLA would give."""
    value = operand.value if isinstance(operand, Known) else None
    if not isinstance(value, np.ndarray):
        return False
    is_to_float = value.dtype.kind in "iubf" and dtype in (np.float32, np.float64)
    return value.dtype == dtype or is_to_float


def _operation(equation: JaxprEqn, lifter: Lifter) -> Operation:
    """What an equation does. The numbers of any jaxprs inside it go to `lifter`."""
    name, params = equation.primitive.name, equation.params
    is_real = lambda: jax.dtypes.issubdtype(equation.outvars[0].aval.dtype, np.floating)  # type: ignore[attr-defined]
    if name in ("sqrt", "pow") and lifter.tames and is_real():
        return program.Root(name)
    if name == "cond" and not params.get("branches_platforms"):
        return program.Switch(tuple(map(lifter.program, params["branches"])))
    if name == "while":
        return program.While(*(lifter.program(params[f"{n}_jaxpr"]) for n in ("cond", "body")))
    if name == "scan":
        options = (params[name] for name in ("length", "reverse", "unroll"))
        return program.Scan(lifter.program(params["jaxpr"]), *scan_layout(equation), *options)
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return _custom(equation, lifter)
    frozen = ((key, _frozen(value)) for key, value in sorted(params.items()))
    return program.Primitive(equation.primitive, tuple(frozen))


def _is_open(jaxpr: Any) -> bool:
    """Whether its constants are elsewhere, among the operands of the equation that holds it."""
    return len(getattr(jaxpr, "consts", ())) < len(getattr(jaxpr, "jaxpr", jaxpr).constvars)


def _frozen(value: Value) -> Any:
    """A primitive's parameter, in a form that two equal traces share."""
    if isinstance(value, Jaxpr | ClosedJaxpr) and not _is_open(value):
        return program.Body(
            Lifter(tames=False, lifts=False).program(value), isinstance(value, ClosedJaxpr)
        )
    return program.map_tuple(_frozen, value) if isinstance(value, tuple) else value


class _Rules:
    """The derivative of one equation, as functions of its operands and then their (co)tangents."""

    def __init__(self, equation: JaxprEqn) -> None:
        self.equation = equation
        self.inputs = [Type.of(x.aval) for x in equation.invars]
        self.outputs = [Type.of(x.aval) for x in equation.outvars]
        own = range(equation.params["num_consts"], len(self.inputs))
        self.moving = tuple(i for i in own if self.inputs[i].is_smooth)

    def _around(self, values: Sequence[Value]) -> tuple[Callable[..., Any], list[Any], list[Any]]:
        """The equation as a function of its moving operands, their values, and the (co)tangents."""
        operands = values[: len(self.inputs)]

        def function(*moved: Value) -> tuple[list[Value], list[Value]]:
            results = bind(self.equation, replaced(operands, self.moving, moved))
            return [x for x, kind in zip(results, self.outputs) if kind.is_smooth], results

        return function, [operands[i] for i in self.moving], [*values[len(self.inputs) :]]

    def forward(self, *values: Value) -> list[Value]:
        """The results and their tangents, by a `custom_jvp` rule."""
        _, slopes, results = jax.jvp(*self._around(values), has_aux=True)
        return [*results, *slopes]

    def transposed(self, *values: Value) -> list[Value]:
        """The same by a `custom_vjp` rule, whose transpose is the forward mode."""
        function, point, tangents = self._around(values)
        like, pull, results = jax.vjp(function, *point, has_aux=True)
        return [*results, *jax.linear_transpose(pull, like)(tuple(tangents))[0]]

    def backward(self, *values: Value) -> Value:
        """The operands' cotangents, for a `custom_vjp` rule that JAX cannot transpose."""
        function, point, cotangents = self._around(values)
        return jax.vjp(function, *point, has_aux=True)[1](cotangents)


def _custom(equation: JaxprEqn, lifter: Lifter) -> Operation:
    """A custom derivative is Python that JAX would run later. It is traced now, like the rest."""
    primal = lifter.program(equation.params["call_jaxpr"])
    if not lifter.depth:
        return program.Call(primal)
    lifter.depth -= 1
    rules, is_forward = _Rules(equation), equation.primitive.name == "custom_jvp_call"
    tangents = [rules.inputs[i] for i in rules.moving]
    push = rules.forward if is_forward else rules.transposed
    rule = _attempt(lifter, push, rules.inputs + tangents)
    if isinstance(rule, str) and not is_forward:
        cotangents = [kind for kind in rules.outputs if kind.is_smooth]
        rule = _attempt(lifter, rules.backward, rules.inputs + cotangents)
        if not isinstance(rule, str):
            return program.Pullback(primal, rules.moving, rule)
    return program.Pushforward(primal, rules.moving, rule)


def _attempt(lifter: Lifter, rule: Function, types: list[Type]) -> Program | str:
    """A rule that fails is an error only once it is needed."""
    try:
        return lifter.traced(rule, *types)
    except Exception as error:
        return without_addresses(f"{type(error).__name__}: {error}")

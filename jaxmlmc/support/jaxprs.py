"""Evaluating jaxprs by other rules."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

ELEMENTWISE = frozenset(
    """abs add add_any and atan atan2 cbrt clamp convert_element_type copy cos cosh div eq erf
    erf_inv erfc exp exp2 expm1 ge gt integer_pow is_finite le log log1p logistic lt max min mul
    ne neg not or pow rsqrt select_n sign sin sinh sqrt square sub tan tanh xor""".split()  # noqa: SIM905
)
_CHEAP = frozenset(
    """abs add add_any and concatenate eq ge gt integer_pow le lt max min mul ne neg not or
    reduce_max reduce_min reduce_sum select_n square sub""".split()  # noqa: SIM905
)
_FREE = ("broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze", "stack")
_TURNS_OF_A_LOOP, _WORK_OF_A_CALLBACK = 10, 1e5

Rule = Callable[[JaxprEqn, list[Any]], list[Any]]


def replaced(values: Sequence[Any], places: Iterable[int], new: Iterable[Any]) -> list[Any]:
    return list((dict(enumerate(values)) | dict(zip(places, new))).values())


def bind(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Apply one equation's primitive as it stands."""
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def interpret(jaxpr: Jaxpr, consts: Sequence[Any], inputs: Sequence[Any], rule: Rule) -> list[Any]:
    """Evaluate a jaxpr with `rule` in place of `bind`, looking inside nested `jit` calls."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))
    read = lambda atom: atom.val if isinstance(atom, Literal) else values[atom]
    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            results = interpret(inner.jaxpr, inner.consts, operands, rule)
        else:
            results = rule(equation, operands)
        values.update(zip(equation.outvars, results))
    return [read(atom) for atom in jaxpr.outvars]


def reached(
    traced: ClosedJaxpr, marked: Iterable[bool], through: Callable[[Any], bool] = lambda _: True
) -> list[bool]:
    """Which outputs depend on the marked inputs, by way of values whose type passes `through`."""
    mark = object()

    def rule(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        is_reached = any(operand is mark for operand in operands)
        return [is_reached and through(out.aval) and mark for out in equation.outvars]

    outputs = interpret(traced.jaxpr, traced.consts, [each and mark for each in marked], rule)
    return [output is mark for output in outputs]


def is_piecewise_linear(function: Callable[[Any], Any], x: Any) -> bool:
    """True proves that JAX finds no second derivative: x reaches the slope only by comparisons."""
    slope = jax.make_jaxpr(lambda x, v: jax.jvp(function, (x,), (v,))[1])(x, x)
    smooth = lambda kind: jax.dtypes.issubdtype(kind.dtype, jnp.inexact)
    return not reached(slope, [True, False], smooth)[0]


def scan_layout(equation: JaxprEqn) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many are carried.

    What is scanned has one more axis outside than inside. JAX's own counts vary by release.
    """
    body = equation.params["jaxpr"]
    stacked = lambda outer, inner: sum(x.aval.ndim > y.ndim for x, y in zip(outer, inner))
    carried = len(equation.outvars) - stacked(equation.outvars, body.out_avals)
    return len(equation.invars) - carried - stacked(equation.invars, body.in_avals), carried


def work_of(jaxpr: Any) -> float:
    """Roughly how many arithmetic operations a jaxpr takes. A CPU does billions a second."""
    return sum(map(_work_of_equation, jaxpr.eqns))


def _work_of_equation(equation: Any) -> float:
    name, params = equation.primitive.name, equation.params
    size = max((math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars), default=0)
    if inner := [work_of(jaxpr) for jaxpr in jaxprs_in_params(params)]:
        return sum(inner) * (params.get("length", 1) if name != "while" else _TURNS_OF_A_LOOP)
    if name == "dot_general":
        summed = (equation.invars[0].aval.shape[n] for n in params["dimension_numbers"][0][0])
        return size * math.prod(summed) / 4
    if "callback" in name:
        return _WORK_OF_A_CALLBACK
    return size * (1 if name in _CHEAP else 0 if name in _FREE else 8)

"""Reading and rewriting the jaxprs of users' functions."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

ELEMENTWISE = frozenset(
    """abs add add_any and atan atan2 cbrt clamp convert_element_type copy cos cosh div eq erf
    erf_inv erfc exp exp2 expm1 ge gt integer_pow is_finite le log log1p logistic lt max min mul
    ne neg not or pow rsqrt select_n sign sin sinh sqrt square sub tan tanh xor""".split()  # noqa: SIM905
)
_JUMPS = frozenset(
    "argmax argmin atan2 ceil eq floor ge gt le lt ne pure_callback rem round sign".split()  # noqa: SIM905
)
_TOTAL = frozenset(
    """abs add broadcast_in_dim concatenate convert_element_type cos dot_general exp integer_pow jit
    max min mul neg reduce_sum reshape sin slice square squeeze stack sub tanh""".split()  # noqa: SIM905
)
_ROOTS = frozenset(["sqrt", "pow"])
_BODIES = {"cond": "branches", "scan": "jaxpr", "while": "body_jaxpr"}

Rule = Callable[[JaxprEqn, list[Any]], list[Any]]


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


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """At any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _traced(function: Any) -> Jaxpr:
    """Of a function without arguments, such as a `Call`. JAX's cache must not hold on to it."""
    return jax.make_jaxpr(lambda: function())().jaxpr


def _uses(jaxpr: Jaxpr, primitives: frozenset[str]) -> bool:
    return any(equation.primitive.name in primitives for equation in _equations(jaxpr))


def multiplications(function: Any) -> int:
    """Roughly how many its matrix products take."""
    found = _equations(_traced(function))
    products = (e.invars for e in found if e.primitive.name == "dot_general")
    return sum(max(atom.aval.size for atom in pair) for pair in products)  # type: ignore[attr-defined]


def can_jump(function: Any) -> bool:
    """False if the jaxpr proves it continuous: nothing compares, rounds, or makes an integer."""
    jaxpr = _traced(function)
    casts = (equation.params.get("new_dtype", float) for equation in _equations(jaxpr))
    return _uses(jaxpr, _JUMPS) or not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in casts)


def has_a_domain(function: Any) -> bool:
    """False if the jaxpr proves that only overflow can make finite arguments give NaN."""
    jaxpr = _traced(function)
    powers = (e.params["y"] for e in _equations(jaxpr) if e.primitive.name == "integer_pow")
    return (
        any(e.primitive.name not in _TOTAL for e in _equations(jaxpr)) or min(powers, default=0) < 0
    )


@jax.custom_jvp
def safe_sqrt(x: Any) -> Any:
    """The square root, with derivative zero at zero instead of infinity."""
    return jnp.sqrt(x)


@safe_sqrt.defjvp
def _safe_sqrt_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    root = safe_sqrt(primals[0])
    return root, tangents[0] * jnp.where(root > 0, 0.5 / jnp.where(root > 0, root, 1), 0)


def _tamed(body: Any) -> Any:
    """A closed jaxpr, or a tuple of them, with `_tame_roots` applied."""
    if isinstance(body, tuple):
        return tuple(map(_tamed, body))
    shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in body.in_avals)
    return jax.make_jaxpr(lambda *xs: interpret(body.jaxpr, body.consts, xs, _tame_roots))(*shapes)


def _tame_roots(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if any(_uses(inner, _ROOTS) for inner in jaxprs_in_params(params)):
        if name.startswith("remat"):  # our own loops recompute every step anyway
            return interpret(params["jaxpr"], (), operands, _tame_roots)
        if body := _BODIES.get(name):
            equation = equation.replace(params=params | {body: _tamed(params[body])})
    if name == "sqrt":
        return [safe_sqrt(operands[0])]
    if name == "pow":
        base, exponent = operands
        singular = (base <= 0) & (exponent % 1 != 0)
        frozen = bind(equation, jax.lax.stop_gradient(operands))[0]
        return [jnp.where(singular, frozen, jnp.where(singular, 1, base) ** exponent)]
    return bind(equation, operands)


def _own_copy(const: Any, aval: Any) -> Any:
    """JAX remembers the precision in which it first saw a NumPy array, even once x64 changes."""
    return const if isinstance(const, jax.Array) else np.array(const, aval.dtype)


def call_safely(function: Callable[..., Any], *arguments: Any) -> jax.Array:
    """`function(*arguments)` as a float array, with finite derivatives at the zeros of roots.

    Autodiff turns `sqrt(maximum(v, 0))` at v <= 0, and a norm at the origin, into `inf * 0`.
    Here the values are unchanged and those derivatives are zero.
    """
    traced = jax.make_jaxpr(lambda *xs: jnp.asarray(function(*xs), dtype=float))(*arguments)
    consts = [
        _own_copy(const, var.aval) for const, var in zip(traced.consts, traced.jaxpr.constvars)
    ]
    return jnp.asarray(interpret(traced.jaxpr, consts, arguments, _tame_roots)[0], float)


def reads_first(function: Callable[..., Any], *shapes: tuple[int, ...]) -> bool:
    """False if the jaxpr proves that the result ignores the first of these float arguments."""
    tainted = object()

    def follow(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        return [tainted if any(x is tainted for x in operands) else None] * len(equation.outvars)

    traced = jax.make_jaxpr(lambda *xs: jnp.asarray(function(*xs)))(*map(np.zeros, shapes))
    marks = [tainted, *[None] * (len(shapes) - 1)]
    return interpret(traced.jaxpr, traced.consts, marks, follow)[0] is tainted


def is_elementwise(function: Callable[[Any], Any], shape: tuple[int, ...]) -> bool:
    """Whether the jaxpr proves that entry i of `function(x)` depends on x[i] alone."""
    own, mixed = object(), object()

    def follow(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        marks = [mark for mark in operands if mark is own or mark is mixed]
        clean = equation.primitive.name in ELEMENTWISE and mixed not in marks
        return [None if not marks else own if clean else mixed] * len(equation.outvars)

    traced = jax.make_jaxpr(lambda x: jnp.asarray(function(x)))(np.zeros(shape))
    return interpret(traced.jaxpr, traced.consts, [own], follow)[0] is not mixed

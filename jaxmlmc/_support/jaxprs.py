"""Reading the equations of a jaxpr, which is JAX's record of a traced function."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

from jax import Array
from jax.extend.core import JaxprEqn

from jaxmlmc._support.types import Numbers, Shape

Item = TypeVar("Item")


def replaced(values: Sequence[Item], places: Iterable[int], new: Iterable[Item]) -> list[Item]:
    """A copy of `values` that has the `new` ones in those places."""
    return list((dict(enumerate(values)) | dict(zip(places, new))).values())


def bind(equation: JaxprEqn, operands: Sequence[Numbers]) -> list[Array]:
    """Apply one equation's primitive as it stands."""
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def shapes_of(equation: JaxprEqn) -> tuple[Shape, ...]:
    """The shapes of an equation's operands, followed by those of its results."""
    return tuple(getattr(atom.aval, "shape", ()) for atom in (*equation.invars, *equation.outvars))


def scan_layout(equation: JaxprEqn) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many are carried.

    What is scanned has one more axis outside than inside. JAX's own counts vary by release.
    """
    body = equation.params["jaxpr"]
    stacked = lambda outer, inner: sum(x.aval.ndim > y.ndim for x, y in zip(outer, inner))
    carried = len(equation.outvars) - stacked(equation.outvars, body.out_avals)
    return len(equation.invars) - carried - stacked(equation.invars, body.in_avals), carried

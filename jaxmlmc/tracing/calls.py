"""Tracing a user's function of numbers, with errors in the user's terms."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmlmc.support.checks import Function
from jaxmlmc.tracing.structure import Structure
from jaxmlmc.tracing.traced import Traced


@contextlib.contextmanager
def explained(name: str, context: str = "", advice: str = "") -> Iterator[None]:
    """Errors from tracing the user's `name` say what JAX could not follow."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy instead of NumPy or "
            "math, and with jnp.where and jnp.maximum instead of Python's if and max."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(f"{name} failed{context}: {str(error).rstrip('.')}.{advice}") from error


def _as_floats(function: Function, *arguments: Any) -> jax.Array:
    result = jnp.asarray(function(*arguments))
    return result if jnp.iscomplexobj(result) else result.astype(float)


def of_floats(function: Function, *shapes: tuple[int, ...]) -> Traced:
    """Its arguments are float arrays, and its result, which may be a list or booleans, is one."""
    bound = function if isinstance(function, Partial) else Partial(function)
    return Traced(Partial(_as_floats, bound), *(np.zeros(shape) for shape in shapes))


def check_result(name: str, traced: Traced) -> None:
    result = traced.structure.results[0]
    if jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex; stack its real and imaginary parts")
    if 0 in result.shape:
        raise ValueError(f"{name} returned an empty array")


class Call(NamedTuple):
    """A user's function, by argument name, with the shapes of the floats that it is called on."""

    name: str
    function: Function
    shapes: tuple[tuple[int, ...], ...]
    usage: str = ""  # how to write it, for when it fails

    def traced(self) -> Traced:
        if isinstance(self.function, Traced):
            return self.function
        on = f" on arguments of shape {', '.join(map(str, self.shapes))}" if self.shapes else ""
        usage = f" Write it as {self.usage}." if self.usage else ""
        with explained(self.name, on, f"{usage} It must return a number or an array."):
            traced = of_floats(self.function, *self.shapes)
        check_result(self.name, traced)
        return traced


def call_safely(function: Function, *arguments: Any) -> jax.Array:
    """`function(*arguments)` as a float array, with finite derivatives at the zeros of roots.

    Inside a sampler it has been traced already.
    """
    if not isinstance(function, Traced):
        function = of_floats(function, *map(np.shape, arguments))
    return function(*arguments)


def structure_of(function: Function) -> Structure:
    """Of a function inside a sampler."""
    assert isinstance(function, Traced)
    return function.structure


def gradient(function: Function, x: jax.Array) -> jax.Array:
    """Of a scalar function. Reverse mode is cheaper, but cannot pass through a while loop."""
    try:
        return jax.grad(function)(x)
    except ValueError:
        return jax.jacfwd(function)(x)


def original(traced: Traced) -> Partial:
    """The function that `of_floats` was given."""
    if traced.source is None:
        raise ValueError("this needs the sampler as it was made, not a copy from jax.tree.map")
    return traced.source[0].args[0]  # type: ignore[attr-defined]

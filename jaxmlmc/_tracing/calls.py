"""Tracing a user's function of numbers, with errors in the user's terms."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmlmc._support.types import Function, PyTree
from jaxmlmc._tracing.states import Mismatch, States, is_array, is_tree
from jaxmlmc._tracing.structure import Structure
from jaxmlmc._tracing.traced import Traced

KEY = "key"  # an argument that is a JAX key to the user, and its two words to us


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
    except Mismatch as error:
        raise ValueError(str(error)) from None
    except (TypeError, ValueError, LookupError) as error:
        cause = f"there is no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{name} failed{context}: {cause}.{advice}") from error


def _as_floats(function: Function, *arguments: PyTree) -> jax.Array:
    result = jnp.asarray(function(*arguments))
    return result if jnp.iscomplexobj(result) else result.astype(float)


def _bound(function: Function) -> Partial:
    return function if isinstance(function, Partial) else Partial(function)


def _traced_on(function: Function, blanks: PyTree) -> Traced:
    return Traced(Partial(_as_floats, _bound(function)), *blanks)


def of_floats(function: Function, *shapes: Any) -> Traced:
    """Trace a function of arrays with these shapes, and make a float array of its result."""
    return _traced_on(function, map(_blank, shapes))


def _blank(kind: Any) -> np.ndarray:
    return np.zeros(2, np.uint32) if kind == KEY else np.zeros(getattr(kind, "shape", kind))


def _as_given(kind: Any, argument: PyTree) -> PyTree:
    if kind == KEY:
        return jax.random.wrap_key_data(argument, impl="threefry2x32")
    return kind.tree.unflatten(argument) if isinstance(kind, States) else argument


def check_result(name: str, traced: Traced, *, may_be_complex: bool = False) -> None:
    result = traced.structure.results[0]
    if jnp.issubdtype(result.dtype, jnp.complexfloating) and not may_be_complex:
        moves_the_state = name in ("drift", "diffusion", "size", "change")
        remedy = "so x0 must be too: add 0j to it" if moves_the_state else "and must be real"
        raise TypeError(f"{name} is complex, {remedy}")
    if 0 in result.shape:
        raise ValueError(f"{name} returned an empty array")


class Call(NamedTuple):
    """A user's function, by argument name, with what it is called on."""

    name: str
    function: Function
    shapes: tuple[Any, ...]  # each is the shape of a float array, `States` or `KEY`
    usage: str = ""  # how to write it, for when it fails
    returns: Function | None = None  # makes one array of its result

    def _on_arrays(self) -> Function:
        if self.returns is None and all(type(kind) is tuple for kind in self.shapes):
            return self.function

        def adapted(function: Function, *arguments: PyTree) -> PyTree:
            result = function(*map(_as_given, self.shapes, arguments))
            return result if self.returns is None else self.returns(result)

        return Partial(adapted, _bound(self.function))

    def traced(self, *, may_be_complex: bool = False) -> Traced:
        if isinstance(self.function, Traced):
            return self.function
        on = f" on arguments of shape {', '.join(map(str, self.shapes))}" if self.shapes else ""
        usage = f" Write it as {self.usage}." if self.usage else ""
        with explained(self.name, on, f"{usage} It must return a number or an array."):
            traced = of_floats(self._on_arrays(), *self.shapes)
        check_result(self.name, traced, may_be_complex=may_be_complex)
        return traced

    def traced_scalar(self) -> Traced:
        """The same for a function of one argument, which must return a scalar."""
        traced = self._replace(usage=self.usage or f"{self.name}(x)").traced()
        if traced.shape:
            raise ValueError(f"{self.name} must return a scalar, got shape {traced.shape}")
        return traced


def call_safely(function: Function, *arguments: PyTree) -> jax.Array:
    """`function(*arguments)` as a float array, with finite derivatives at the zeros of roots.

    Inside a sampler it has been traced already.
    """
    if not isinstance(function, Traced):
        blank = lambda x: np.zeros(np.shape(x))
        blanks = (
            jax.tree.map(blank, x, is_leaf=is_array) if is_tree(x) else blank(x) for x in arguments
        )
        function = _traced_on(function, blanks)
    return function(*arguments)


def structure_of(function: Function) -> Structure:
    """The structure of a function that a sampler has traced."""
    assert isinstance(function, Traced)
    return function.structure


def gradient(function: Function, x: jax.Array) -> jax.Array:
    """The gradient of a scalar function. Reverse mode is cheaper, but fails on a while loop."""
    try:
        return jax.grad(function)(x)
    except ValueError:
        return jax.jacfwd(function)(x)


def original(traced: Traced) -> Partial:
    """The function that `of_floats` was given."""
    if traced.source is None:
        raise ValueError("this needs the sampler as it was made, not a copy from jax.tree.map")
    return traced.source[0].args[0]  # type: ignore[attr-defined]

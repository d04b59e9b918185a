"""The parameters of models: their checks, their curves, and the simplest coefficients."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._support import checks
from jaxmlmc._support.types import ArrayLike, Function, Numbers, PyTree, Scalar
from jaxmlmc._tracing.calls import Call
from jaxmlmc._tracing.traced import Traced

Curve = ArrayLike | Function  # a constant, or a function of t


class MayVary(NamedTuple):
    """Marks a parameter that may be a curve."""

    given: Curve


def _checked(name: str, value: ArrayLike | MayVary, axes: int) -> PyTree:
    """A parameter as an array with at most so many axes, or as a traced curve of such arrays."""
    if not (isinstance(value, MayVary) and callable(value.given)):
        return checks.floats(name, value.given if isinstance(value, MayVary) else value, axes)
    curve = Call(name, value.given, ((),), f"{name}(t)").traced()
    if len(curve.shape) > axes:
        wanted = "a scalar or a vector" if axes else "a scalar"
        raise ValueError(f"{name}(t) must be {wanted}, got shape {curve.shape}")
    return curve


def components(**parameters: ArrayLike) -> list[PyTree]:
    """The parameters once checked, with the first, the start, broadcast to the common length."""
    arrays = {name: _checked(name, value, 1) for name, value in parameters.items()}
    lengths = {name: array.shape[0] for name, array in arrays.items() if array.shape}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has shape ({n},)" for name, n in lengths.items())
        raise ValueError(f"vector parameters must have one length, but {found}")
    start, *rest = arrays.values()
    return [start + np.zeros(tuple(set(lengths.values()))), *rest]


def scalars(**parameters: ArrayLike) -> list[PyTree]:
    return [_checked(*item, 0) for item in parameters.items()]


def check_not_negative(**parameters: ArrayLike) -> None:
    for name, value in parameters.items():
        if not checks.is_traced(value) and np.any(value < 0):
            raise ValueError(f"{name} must not be negative, got {value}")


def check_positive(**parameters: ArrayLike) -> None:
    for name, value in parameters.items():
        if not checks.is_traced(value):
            checks.positive(name, float(value))


def check_correlation(rho: Scalar) -> None:
    if not checks.is_traced(rho) and np.abs(rho) > 1:
        raise ValueError(f"rho is a correlation and must lie in [-1, 1], got {rho}")


def value_at(t: Scalar, parameter: Array | Traced) -> Array:
    return parameter(t) if isinstance(parameter, Traced) else parameter


def less(mu: Numbers | Traced, compensator: Numbers) -> Curve:
    """The drift that leaves a mean growth of mu, once the jumps have added theirs."""
    if not isinstance(mu, Traced):
        return mu - compensator
    return Partial(lambda mu, compensator, t: mu(t) - compensator, mu, compensator)


def constant(value: Array, t: Array, x: Array) -> Array:
    return value_at(t, value)


def proportional(rate: Array, t: Array, x: Array) -> Array:
    return value_at(t, rate) * x


def reverting(kappa: Array, theta: Array, t: Array, x: Array) -> Array:
    return kappa * (theta - x)

"""Checks on arguments. Each error names the argument, what was given and what is expected."""

import errno
import functools
import importlib
import inspect
import math
import numbers
import tempfile
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc._support.types import ArrayLike, Function, Numbers, PyTree


def is_traced(*values: PyTree) -> bool:
    """Whether any leaf is a tracer. Checks on values are skipped for those."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: PyTree) -> ModuleType:
    """`jax.numpy` if any of these is traced, and otherwise NumPy."""
    return jnp if is_traced(values) else np


def is_under_jit() -> bool:
    """Whether operations are being recorded, as there even those on constants are."""
    return is_traced(jax.lax.iota(np.int32, 1))


def floats(
    name: str, value: ArrayLike, max_ndim: int | None = None, *, allow_infinite: bool = False
) -> Numbers:
    """`value` as a finite float array; concrete values stay on the host, in float64."""
    array: ArrayLike
    if is_traced(value):
        array = jnp.asarray(value, dtype=float)
    else:
        try:
            array = np.asarray(value)
        except (TypeError, ValueError):
            array = np.asarray(None)
        if not jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.kind not in "iu":
            raise TypeError(f"{name} must be a number or an array of numbers, got {value!r}")
        array = array.astype(np.float64)
        if not np.all(np.isfinite(array) | (np.isinf(array) & allow_infinite)):
            raise ValueError(f"{name} must be finite, got {value!r}")
    if max_ndim is not None and array.ndim > max_ndim:
        expected = ("a scalar", "a scalar or a vector", "a scalar or a matrix")[max_ndim]
        raise ValueError(f"{name} must be {expected}, got shape {array.shape}")
    if array.size == 0:
        raise ValueError(f"{name} must not be empty")
    return array


def positive(name: str, value: ArrayLike, *, allow_infinite: bool = False) -> float:
    """A concrete positive number."""
    if allow_infinite and isinstance(value, float) and value == math.inf:
        return value
    if is_traced(value):
        raise TypeError(f"{name} must be a concrete number, not one traced by jit, vmap or grad")
    number = float(floats(name, value, 0))
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}")
    return number


def integer(name: str, value: ArrayLike, low: int, high: float = math.inf) -> int:
    """A concrete integer in [low, high]. Whole floats such as 1e6 pass."""
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise TypeError(f"{name} must be an integer, got {value!r}")
    whole = int(value)  # type: ignore[call-overload]
    if not low <= whole <= high:
        bounds = f"at least {low}" if high == math.inf else f"between {low} and {high:,}"
        raise ValueError(f"{name} must be {bounds}, got {value!r}")
    return whole


def choice(name: str, value: ArrayLike, options: Sequence[Any]) -> Any:
    if not isinstance(value, Hashable) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return options[options.index(value)]


def instance(name: str, value: ArrayLike, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must come from {source}, got {type(value).__name__}")


def function(name: str, value: ArrayLike) -> Function:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {value!r}")
    try:
        hash(value)
    except TypeError:
        return functools.partial(value)  # a pytree's static parts must have a hash
    return value


def optional_function(name: str, value: ArrayLike) -> Function | None:
    return None if value is None else function(name, value)


def writable(name: str, path: Path) -> None:
    try:
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, "it is a directory")
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise type(error)(f"{name} cannot be written to {path}: {error.strerror}") from None


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"this needs {package}, from the extra jaxmlmc[{extra}]. Run: pip install {package} "
            f'(or, in a checkout of jaxmlmc: pip install ".[{extra}]")'
        ) from error


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package we are."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxmlmc."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, UserWarning, stacklevel=depth)

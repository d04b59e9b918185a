"""Names for the kinds of value that pass through the package."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np

# NumPy on the host, and JAX once anything that it depends on is traced.
Numbers: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = float | Numbers  # of shape ()
Index: TypeAlias = int | np.integer | Numbers  # a whole number, which may be traced
Words: TypeAlias = Numbers  # a random key as its two uint32 words, which is how we hold one
Key: TypeAlias = Numbers  # a user's JAX key, typed or legacy
Shape: TypeAlias = tuple[int, ...]

# Python's types cannot describe these, so their names are all that they say.
PyTree: TypeAlias = Any  # nested containers of arrays, in JAX's sense
ArrayLike: TypeAlias = Any  # whatever `np.asarray` takes: a number, a nested list or an array
Device: TypeAlias = Any  # one of `jax.devices()`
Function: TypeAlias = Callable[..., Any]


class Executor(Protocol):
    """Where tasks run: a `concurrent.futures.Executor`, or a Dask `Client`."""

    def submit(self, function: Function, /, *arguments: PyTree, **options: Any) -> Future:
        """Start `function(*arguments)`, and return the future of its result."""

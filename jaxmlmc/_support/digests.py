"""Hashes that are the same in every process."""

import hashlib
import re
from collections.abc import Iterable

import jax
import numpy as np

from jaxmlmc._support.types import ArrayLike


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-f]+", "", text)


def digest(text: str, arrays: Iterable[ArrayLike] = ()) -> str:
    hashed = hashlib.sha256(text.encode())
    for array in arrays:
        if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        numbers = np.asarray(array, "<c16" if np.iscomplexobj(array) else "<f8")
        hashed.update(repr(numbers.shape).encode() + numbers.tobytes())
    return hashed.hexdigest()[:32]

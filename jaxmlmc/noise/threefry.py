"""Threefry-2x32 (Salmon et al., *Parallel random numbers: as easy as 1, 2, 3*) and its keys.

It is JAX's own generator, with the rounds written out so that the compiler can fuse and
vectorise them. Inside the package a key is its two uint32 words.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.support.checks import is_traced

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Any, left: Any, right: Any) -> tuple[Any, Any]:
    """Two words of random bits for each counter (left, right); uint32, in NumPy or JAX."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = left + schedule[0], right + schedule[1]
    for turn in range(20):
        bits = _ROTATIONS[turn % 8]
        left = left + right
        right = left ^ (right << np.uint32(bits) | right >> np.uint32(32 - bits))
        if turn % 4 == 3:
            injection = turn // 4 + 1
            left = left + schedule[injection % 3]
            right = right + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return left, right


def fold(key: Any, number: Any) -> Any:
    """`jax.random.fold_in` on words. Concrete keys are folded on the host, compiling nothing."""
    if is_traced(key, number):
        return _fold_traced(key, jnp.asarray(number).astype(jnp.uint32))
    with np.errstate(over="ignore"):
        return np.array(threefry(np.asarray(key), np.uint32(0), np.uint32(number)))


@jax.jit
def _fold_traced(key: jax.Array, number: jax.Array) -> jax.Array:
    return jnp.stack(threefry(key, np.uint32(0), number))


def to_key(words: Any) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def to_words(key: Any) -> Any:
    """The words of a user's key, typed or legacy."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if typed and shape == ():
        words = jax.random.key_data(key)
        if words.shape != (2,):
            words = jax.random.bits(key, (2,), jnp.uint32)
    elif dtype == np.uint32 and shape == (2,):
        words = key
    else:
        given = f"an array of shape {shape}" if shape else repr(key)
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0); got {given}")
    return words if is_traced(words) else np.asarray(words)

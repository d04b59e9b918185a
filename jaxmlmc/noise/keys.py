"""Random keys. Inside the package a key is its two uint32 words, for the Threefry generator."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc._backend import threefry
from jaxmlmc._support.checks import is_traced
from jaxmlmc._support.types import Index, Key, Words


def fold(key: Words, number: Index) -> Words:
    """`jax.random.fold_in` on words. Concrete keys are folded on the host, compiling nothing."""
    if is_traced(key, number):
        return _fold_traced(key, jnp.asarray(number, np.uint32))
    with np.errstate(over="ignore"):
        return np.array(threefry(np.asarray(key), np.uint32(0), np.uint32(number)))


@jax.jit
def _fold_traced(key: Words, number: jax.Array) -> jax.Array:
    return jnp.stack(threefry(key, np.uint32(0), number))


def to_key(words: Words) -> jax.Array:
    """The typed JAX key that has these words."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def to_words(key: Key) -> Words:
    """The words of a user's key, typed or legacy."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    words: Words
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

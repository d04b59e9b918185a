"""Short series for the functions that turn random bits into float32 normals."""

import math

import jax
import numpy as np
from jax import lax

from jaxmlmc._support.polynomials import fitted

_ROOT_OF_A_HALF = np.float32(0.5**0.5).view(np.int32)

_log1p_ratio = fitted(lambda f: np.log1p(f) / f, 8, 0.5**0.5 - 1, 2**0.5 - 1)
_sine_ratio = fitted(lambda square: np.pi * np.sinc(np.sqrt(square)), 6, 0, 1)
_cosine = fitted(lambda square: np.cos(np.pi * np.sqrt(square)), 6, 0, 1)


def log(x: jax.Array) -> jax.Array:
    """The logarithm, to 2e-7 of itself. XLA's own spends much on arguments that we never have."""
    bits = lax.bitcast_convert_type(x, np.int32)
    power = (bits - _ROOT_OF_A_HALF) >> 23
    rest = lax.bitcast_convert_type(bits - (power << 23), np.float32) - 1
    return power.astype(np.float32) * math.log(2) + rest * _log1p_ratio(rest)


def cosine_and_sine(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The cosine and the sine of pi x, to 1e-6."""
    square = x * x
    return _cosine(square), x * _sine_ratio(square)

"""Poisson counts, by inverting their distribution function.

JAX's own sampler rejects and tries again, so a batch waits for its slowest path. Inversion takes a
fixed time and one number, and a count then grows with that number and with its mean.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxmlmc._support.types import Numbers

_LARGE = 16.0  # a mean from which on the expansion is as accurate as float32
_TERMS = 44  # of the sum below that mean. A larger count has a chance of under 1e-8.


def poisson(mean: Numbers, normal: Array) -> Array:
    """The count with this mean whose quantile is that of a standard normal."""
    by_summing = _by_summing(jnp.minimum(mean, _LARGE), lax.erfc(normal / 2**0.5) / 2)
    return jnp.where(mean < _LARGE, by_summing, _by_expanding(jnp.maximum(mean, _LARGE), normal))


def _by_summing(mean: Array, tail: Array) -> Array:
    """The number of n for which P(count >= n) is above `tail`."""
    none, at_least = jnp.exp(-mean), -jnp.expm1(-mean)
    term, count = jnp.ones_like(mean), jnp.zeros_like(mean)
    for n in range(1, _TERMS + 1):
        term = term * mean * (1 / n)
        # The term bounds that chance too, which keeps rounding from leaving a tail without end.
        count += tail < jnp.minimum(at_least, term)
        at_least -= none * term
    return count


def _by_expanding(mean: Array, w: Array) -> Array:
    """The normal expansion of Giles, *Algorithm 955*, section 2."""
    root, square, whole = jnp.sqrt(mean), w * w, jnp.floor(mean)
    skew = 1 / 3 + square / 6 - w * (2 + square) / 72 / root
    smaller = (-8 / 405 + square * (7 / 810 + square / 270)) / mean
    return jnp.maximum(whole + jnp.floor(mean - whole + root * w + skew + smaller), 0)

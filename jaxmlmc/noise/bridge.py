"""Brownian-bridge formulas.

Each concerns a scalar path with constant volatility b over a step h, given its two ends;
`variance` is b^2 h. Lemma and equation numbers are those of Giles, Debrabant and Rößler,
*Analysis of multilevel Monte Carlo path simulation using the Milstein discretisation*.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support.roots import safe_sqrt
from jaxmlmc._support.types import ArrayLike, Scalar

Ends = tuple[Array, Array]

_IMAGES = 5
_HAIR = 1e-4  # of the step's standard deviation
_NEGLIGIBLE = 60.0  # exp(-60) is zero beside 1, and its derivatives still fit in float32


def interpolate(
    start: Scalar, end: Scalar, fraction: Scalar, deviation: ArrayLike = 0.0
) -> ArrayLike:
    """Equation (12). `deviation` is b times the gap between W and its chord."""
    return start + fraction * (end - start) + deviation


def mean(start: Array, end: Array, variance: Array, normal: Array) -> Array:
    """A sample of the path's time average over the step (Lemma 3.3)."""
    return (start + end) / 2 + safe_sqrt(variance / 12) * normal


def minimum(start: Array, end: Array, variance: Array, uniform: Array) -> Array:
    """A sample of the path's minimum over the step (Lemma 3.4)."""
    return (start + end - safe_sqrt((end - start) ** 2 - 2 * variance * jnp.log(uniform))) / 2


def _decay(product: Scalar, variance: Array) -> Array:
    """exp(-2 product / variance) for product > 0, differentiable down to zero variance."""
    # Strictly, so that where both have overflowed the result is NaN.
    far = (2 * product > _NEGLIGIBLE * variance) | (product <= 0)
    return jnp.where(far, 0, jnp.exp(-2 * jnp.where(far, 0, product) / jnp.where(far, 1, variance)))


def crossing(start: Array, end: Array, variance: Array) -> Array:
    """The probability of touching a linear boundary (Lemma 3.5).

    `start` and `end` are distances from the boundary, positive inside.
    """
    outside = (start <= 0) | (end <= 0)
    return jnp.where(outside, 1, _decay(jnp.where(outside, 0, start * end), variance))


def _first_touch(near: Ends, other: Ends, variance: Array) -> Array:
    """The probability of touching the near boundary first, by images, for an end inside it."""
    start, end = jnp.maximum(near[0], 0), jnp.maximum(near[1], 0)
    # Boundaries that meet are kept a hair apart.
    hair = _HAIR * safe_sqrt(variance) + 8 * float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.5
    before, after = (jnp.maximum(a + b, hair) for a, b in zip(near, other))
    # As two short sums this compiles to code several times faster than as one.
    k = np.arange(_IMAGES)
    added = (k * before + start) * (k * after + end)
    removed = k[1:] * ((k[:-1] * before + other[0]) * after + before * end)
    total = jnp.sum(_decay(added, variance)) - jnp.sum(_decay(removed, variance))
    # Later images matter only when the corridor is narrow beside the step. They then vary
    # slowly in k, and the Euler-Maclaurin formula sums them. Lengths are now in widths.
    wide = variance < before * after
    narrow = lambda length, width: jnp.where(wide, 1, length) / jnp.where(wide, 1, width)
    start = narrow(start, before)
    end = narrow(end, after)
    variance = narrow(variance, before * after)
    images = 2 * _IMAGES - 1
    height = jnp.exp(-(images + start) * (images + 2 * end - start) / (2 * variance))
    curvature = ((images + end) / variance) ** 2 - 1 / variance
    return total - jnp.where(wide, 0, start * height * (1 + (start**2 - 1) * curvature / 6))


def corridor(below: Ends, above: Ends, variance: Array) -> tuple[Array, Array]:
    """The probabilities of leaving between two linear boundaries by the lower and the upper.

    `below` and `above` hold the distances from each boundary at the start and the end,
    positive inside. The series is that of Anderson, *A modification of the sequential
    probability ratio test to reduce the sample size*; it is summed to about 1e-5.
    """
    lower, upper = _first_touch(below, above, variance), _first_touch(above, below, variance)
    lower = jnp.where(below[1] <= 0, 1 - upper, lower)
    lower = jnp.where(below[0] <= 0, 1, jnp.where(above[0] <= 0, 0, lower))
    # Beyond this variance the chance of staying inside is below 1e-7.
    certain = variance > 4 * (below[0] + above[0]) * (below[1] + above[1])
    certain |= jnp.minimum(jnp.minimum(*below), jnp.minimum(*above)) <= 0
    return lower, jnp.where(certain, 1 - lower, jnp.minimum(upper, 1 - lower))

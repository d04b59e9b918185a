"""Brownian-bridge formulas.

Each concerns a scalar path with constant volatility b over a step h, given its two ends;
`variance` is b^2 h. Lemma and equation numbers are those of Giles, Debrabant and Rößler,
*Analysis of multilevel Monte Carlo path simulation using the Milstein discretisation*.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.support.jaxprs import safe_sqrt

_IMAGES = 5
_NEGLIGIBLE = 60.0  # exp(-60) is zero beside 1, and its derivatives still fit in float32


def interpolate(start: Any, end: Any, fraction: Any, deviation: Any = 0.0) -> Any:
    """Equation (12). `deviation` is b times the gap between W and its chord."""
    return start + fraction * (end - start) + deviation


def mean(start: Array, end: Array, variance: Array, normal: Array) -> Array:
    """A sample of the path's time average over the step (Lemma 3.3)."""
    return (start + end) / 2 + safe_sqrt(variance / 12) * normal


def minimum(start: Array, end: Array, variance: Array, uniform: Array) -> Array:
    """A sample of the path's minimum over the step (Lemma 3.4)."""
    return (start + end - safe_sqrt((end - start) ** 2 - 2 * variance * jnp.log(uniform))) / 2


def _decay(product: Any, variance: Array) -> Array:
    """exp(-2 product / variance) for product > 0, differentiable down to zero variance."""
    far = (2 * product >= _NEGLIGIBLE * variance) | (product <= 0)
    return jnp.where(far, 0, jnp.exp(-2 * product / jnp.where(far, 1, variance)))


def crossing(start: Array, end: Array, variance: Array) -> Array:
    """The probability of touching a linear boundary (Lemma 3.5).

    `start` and `end` are distances from the boundary, positive inside.
    """
    outside = (start <= 0) | (end <= 0)
    return jnp.where(outside, 1, _decay(start * end, variance))


def _first_touch(start: Array, end: Array, variance: Array) -> Array:
    """The probability of touching 0 before 1, for 0 < start < 1 and end >= 0, by images."""
    k, added = np.arange(1, 2 * _IMAGES) // 2, np.arange(1, 2 * _IMAGES) % 2
    products = (k + added * start) * (k + end - (1 - added) * start)
    total = jnp.sum((2 * added - 1) * _decay(products, variance))
    # Later images matter only when the corridor is narrow beside the step. They then vary
    # slowly in k, and the Euler-Maclaurin formula sums them.
    wide = variance < 1
    narrow_variance = jnp.where(wide, 1, variance)
    centre = 2 * _IMAGES - 1 + end
    height = jnp.exp(((end - start) ** 2 - centre**2) / (2 * narrow_variance))
    curvature = (centre**2 / narrow_variance - 1) / narrow_variance
    return total - jnp.where(wide, 0, start * height * (1 + (start**2 - 1) * curvature / 6))


def corridor(
    below: tuple[Array, Array], above: tuple[Array, Array], variance: Array
) -> tuple[Array, Array]:
    """The probabilities of leaving between two linear boundaries by the lower and the upper.

    `below` and `above` hold the distances from each boundary at the start and the end,
    positive inside. The series is that of Anderson, *A modification of the sequential
    probability ratio test to reduce the sample size*; it is summed to about 1e-5.
    """
    widths = below[0] + above[0], below[1] + above[1]
    start, end = jnp.clip(below[0] / widths[0], 0, 1), below[1] / widths[1]
    variance = variance / (widths[0] * widths[1])
    lower = _first_touch(start, jnp.maximum(end, 0), variance)
    upper = _first_touch(1 - start, jnp.maximum(1 - end, 0), variance)
    lower = jnp.where(end <= 0, 1 - upper, lower)
    lower = jnp.where(below[0] <= 0, 1, jnp.where(above[0] <= 0, 0, lower))
    # Beyond a variance of 4 the chance of staying inside is below 1e-7.
    certain = (end <= 0) | (end >= 1) | (below[0] <= 0) | (above[0] <= 0) | (variance > 4)
    return lower, jnp.where(certain, 1 - lower, jnp.minimum(upper, 1 - lower))

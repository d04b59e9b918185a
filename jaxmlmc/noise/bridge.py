"""Brownian-bridge formulas.

Each concerns a scalar path with constant volatility b over a step h, given its two ends;
`variance` is b^2 h. Lemma and equation numbers are those of Giles, Debrabant and Rößler,
*Analysis of multilevel Monte Carlo path simulation using the Milstein discretisation*.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc._support.loops import anywhere, either
from jaxmlmc._support.roots import safe_sqrt
from jaxmlmc._support.types import ArrayLike, Scalar

Ends = tuple[Array, Array]

_IMAGES = 11  # an odd number. With fewer, the rest would not be smooth enough to sum in one go.
_SMALL = 20.0  # exp(-20) is far below the error of that sum, even in a second derivative
_NEGLIGIBLE = 60.0  # exp(-60) is zero beside 1, and its derivatives still fit in float32


def interpolate(
    start: Scalar, end: Scalar, fraction: Scalar, deviation: ArrayLike = 0.0
) -> ArrayLike:
    """Equation (12). `deviation` is b times the gap between W and its chord."""
    return start + fraction * (end - start) + deviation


def split(whole: Array, share: Array | float, normal: Array) -> tuple[Array, Array]:
    """The increments of W over the first `share` of a step and over the rest, given the whole.

    Each is divided by the root of its length, so this is a rotation of two standard normals.
    """
    near, far = share**0.5, (1 - share) ** 0.5
    return near * whole + far * normal, far * whole - near * normal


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
    """The probability of touching the near boundary first, for an end inside it.

    The series of images is r_0 (1 - r_1 (1 - r_2 (1 - ...))). Each r_j is a `crossing` to an end
    that lies j widths further off, from the start's distance to each boundary in turn. So r_(j+2)
    is a fixed multiple of r_j, and four exponentials give them all.
    """
    end, width = near[1], near[1] + other[1]
    ratios = [crossing(near[0], end, variance), crossing(other[0], end + width, variance)]
    factors = [crossing(start, 2 * width, variance) for start in (near[0], other[0])]
    for j in range(2, _IMAGES + 1):
        ratios.append(ratios[j - 2] * factors[j % 2])
    total = _later_images(near, other, variance, ratios.pop())
    for ratio in reversed(ratios):
        total = ratio * (1 - total)
    return total


def _needs_images(near: Ends, other: Ends, variance: Array) -> Array:
    """Whether the second term of that series, r_0 r_1, matters."""
    product = near[0] * near[1] + other[0] * (2 * near[1] + other[1])
    return (near[0] > 0) & (other[0] > 0) & (2 * product <= _SMALL * variance)


def _later_images(near: Ends, other: Ends, variance: Array, ratio: Array) -> Array:
    """The rest of that series from r_11 = `ratio` on, by the Euler-Maclaurin formula.

    It matters only if the corridor is narrow beside the step, and its terms then vary slowly.
    """
    before, after = near[0] + other[0], near[1] + other[1]
    reach = (_IMAGES * after + near[1]) * before
    matters = (near[0] > 0) & (other[0] > 0) & (near[1] > 0) & (reach < _IMAGES * variance)
    over = lambda x, y: jnp.where(matters, x, 0) / jnp.where(matters, y, 1)
    place = over(near[0], before)  # of the start, across the corridor
    narrowness = over(before * after, variance)
    # The terms lie on a Gaussian. These are its height midway to the next, and its curvature there.
    height = jnp.sqrt(jnp.where(matters, ratio, 1)) * (1 + (1 - place) ** 2 * narrowness / 2)
    curvature = over(reach, variance) ** 2 - narrowness
    return place * height * (1 + (place**2 - 1) * curvature / 6)


def corridor(below: Ends, above: Ends, variance: Array) -> tuple[Array, Array]:
    """The probabilities of leaving between two linear boundaries by the lower and the upper.

    `below` and `above` hold the distances from each boundary at the start and the end,
    positive inside. The series is that of Anderson, *A modification of the sequential
    probability ratio test to reduce the sample size*; it is summed to about 1e-5.
    """
    sides = (below, above), (above, below)

    def series() -> tuple[Array, ...]:
        """A loop over the sides, so that the series is compiled only once."""
        both = jax.tree.map(lambda *xs: jnp.stack(jnp.broadcast_arrays(*xs, variance)[:2]), *sides)
        return tuple(jax.lax.map(lambda side: _first_touch(side[0], side[1], variance), both))

    first_terms = lambda: tuple(crossing(*near, variance) for near, _ in sides)
    # Only a step that can span the corridor needs more, and on most levels a batch has none.
    spans = _needs_images(below, above, variance) | _needs_images(above, below, variance)
    lower, upper = either(anywhere(spans), series, first_terms)
    lower = jnp.where(below[1] <= 0, 1 - upper, lower)
    lower = jnp.where(below[0] <= 0, 1, jnp.where(above[0] <= 0, 0, lower))
    # Beyond this variance the chance of staying inside is below 1e-7.
    certain = variance > 4 * (below[0] + above[0]) * (below[1] + above[1])
    certain |= jnp.minimum(jnp.minimum(*below), jnp.minimum(*above)) <= 0
    return lower, jnp.where(certain, 1 - lower, jnp.minimum(upper, 1 - lower))

"""Polynomial approximations, evaluated in the precision of their argument."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from jaxmlmc._support.types import Scalar

_INSIDE = 1 - 1e-6  # at the very end of its range, the arc cosine has no derivative


def horner(coefficients: Iterable[float], x: Array) -> Array:
    """The polynomial with these coefficients, lowest power first, by Horner's rule."""
    highest, second, *rest = reversed([float(c) for c in coefficients])
    return functools.reduce(lambda total, c: total * x + c, rest, highest * x + second)


def fitted(
    function: Callable[[np.ndarray], np.ndarray], degree: int, low: float, high: float
) -> Callable[[Array], Array]:
    """The polynomial that meets a NumPy function at Chebyshev's points of [low, high]."""
    series = Chebyshev.interpolate(function, degree, (low, high)).convert(kind=Polynomial)
    return functools.partial(horner, series.coef)


class Surface(NamedTuple):
    """A smooth function of a parameter and a variable, as a Chebyshev series in both.

    Each is clipped to its range. The sum over the parameter's terms is the same for all paths.
    """

    coefficients: np.ndarray
    ranges: tuple[tuple[float, float], ...]

    @classmethod
    def fit(cls, function: Callable[..., np.ndarray], *axes: tuple[float, float, int]) -> "Surface":
        """Interpolate a NumPy function. Each axis is (lowest, highest, terms)."""
        nodes = [chebyshev.chebpts1(terms) for _, _, terms in axes]
        points = (low + (high - low) * (x + 1) / 2 for (low, high, _), x in zip(axes, nodes))
        values = function(*np.meshgrid(*points, indexing="ij"))
        first, second = (np.linalg.inv(chebyshev.chebvander(x, len(x) - 1)) for x in nodes)
        return cls(first @ values @ second.T, tuple(axis[:2] for axis in axes))

    def __call__(self, parameter: Scalar, variable: Array) -> Array:
        u, v = (
            jnp.clip((2 * x - low - high) / (high - low), -_INSIDE, _INSIDE)
            for x, (low, high) in zip((parameter, variable), self.ranges)
        )
        terms = jnp.cos(np.arange(len(self.coefficients)) * jnp.arccos(u))
        series = jnp.matmul(terms, self.coefficients, precision="highest")
        last, before = series[-1], jnp.zeros(())  # of Clenshaw's recurrence
        twice = 2 * v
        for n in range(len(series) - 2, 0, -1):
            last, before = series[n] + twice * last - before, last
        return series[0] + v * last - before

"""Polynomial approximations, evaluated in the precision of their argument."""

import functools
from collections.abc import Callable, Iterable

import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial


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

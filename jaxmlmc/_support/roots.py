"""Roots whose derivatives are finite at zero.

Autodiff turns `sqrt(maximum(v, 0))` at v <= 0, and a norm at the origin, into `inf * 0`. Here the
values are unchanged and those derivatives are zero.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc._support.types import ArrayLike, Numbers, PyTree, Scalar


@jax.custom_jvp
def safe_sqrt(x: Numbers) -> ArrayLike:
    return jnp.sqrt(x)


@safe_sqrt.defjvp
def _safe_sqrt_jvp(primals: PyTree, tangents: PyTree) -> tuple[ArrayLike, ArrayLike]:
    root = safe_sqrt(primals[0])
    return root, tangents[0] * jnp.where(root > 0, 0.5 / jnp.where(root > 0, root, 1), 0)


def safe_power(base: Scalar, exponent: Scalar) -> ArrayLike:
    singular = (base <= 0) & (exponent % 1 != 0)
    frozen = lax.pow(*lax.stop_gradient((base, exponent)))
    return jnp.where(singular, frozen, jnp.where(singular, 1, base) ** exponent)


def bisected(
    increasing: Callable[[np.ndarray], np.ndarray], low: ArrayLike, high: ArrayLike
) -> np.ndarray:
    """The zeros of many functions at once, in NumPy's float64."""
    for _ in range(56):
        is_above = increasing(middle := np.add(low, high) / 2) > 0
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return middle

"""Time-stepping schemes.

A scheme is a pure function `(sde, t, x, h, dw) -> x at t + h` of one path, where `dw` is the
increment of the Brownian motions over the step, already correlated.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc.sde import SDE

__all__ = ["euler", "milstein"]


def euler(sde: SDE, t: Any, x: Array, h: Any, dw: Array) -> Array:
    """The Euler-Maruyama step: weak order 1, strong order 1/2."""
    return x + (sde.a(t, x) * h + sde.apply(sde.b(t, x), dw))


def milstein(sde: SDE, t: Any, x: Array, h: Any, dw: Array) -> Array:
    """The Milstein step without Lévy areas: weak order 1.

    It adds (1/2) sum_jk (b_j . grad) b_k (dW_j dW_k - C_jk h) to the Euler step, which for a
    scalar is equation (4) of Giles, Debrabant and Rößler. The strong order is 1 for
    commutative noise. Otherwise it is 1/2, and `antithetic=True` restores the variance rate.
    """
    # Summing the small terms first lets the noise dither the drift, which float32 could drop.
    return x + (sde.a(t, x) * h + noise_move(sde, t, x, h, dw))


def noise_move(sde: SDE, t: Any, x: Array, h: Any, dw: Array) -> Array:
    """Milstein's move without the drift."""
    b = sde.b(t, x)
    slope = lambda direction: jax.jvp(lambda x: sde.b(t, x), (x,), (direction,))[1]
    if sde.structure == "elementwise":
        correction = slope(b) * (dw * dw - h)
    else:
        expected = lambda e: sde.apply(slope(sde.apply(b, sde.correlation.times(e))), e)
        units = jnp.eye(dw.size)
        mean = sum(map(expected, units)) if dw.size <= 3 else jax.vmap(expected)(units).sum(0)
        correction = sde.apply(slope(sde.apply(b, dw)), dw) - mean * h
    return sde.apply(b, dw) + correction / 2

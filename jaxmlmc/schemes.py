"""Time-stepping schemes.

A scheme is a pure function `(sde, t, x, h, dw) -> x at t + h` of one path, where `dw` is the
increment of the Brownian motions over the step, already correlated.
"""

from typing import Any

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
    if sde.structure == "elementwise":
        correction = sde.apply(sde.self_variation(t, x), dw * dw - h)
    else:
        correction = sde.apply(sde.slope(t, x, sde.apply(b, dw)), dw) - sde.self_variation(t, x) * h
    return sde.apply(b, dw) + correction / 2

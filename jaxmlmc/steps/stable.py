"""Milstein's step, made stable for drifts that are stiff or grow faster than linearly.

Both have weak and strong order 1. On a step longer than the drift's time scale they are stable but
wrong, and corrections may hardly show it. So each has a rate that the finest level must resolve.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc import schemes
from jaxmlmc.noise.sources import Noise
from jaxmlmc.sde import SDE
from jaxmlmc.support.roots import safe_sqrt

_NEWTON_STEPS = 3
_WRITTEN_OUT = 4  # unknowns, up to which elimination is vectorised across paths


def _along(sde: SDE, t: Any, x: Array, direction: Array) -> Array:
    return jax.jvp(lambda x: sde.a(t, x), (x,), (direction,))[1]


def tamed_rate(sde: SDE, t: Any, x: Array) -> Array:
    """How fast the drift changes along itself."""
    drift = sde.a(t, x)
    size = jnp.max(jnp.abs(drift))
    unit = drift / jnp.where(size > 0, size, 1)
    return safe_sqrt(jnp.sum(_along(sde, t, x, unit) ** 2) / jnp.maximum(jnp.sum(unit**2), 1))


def tamed(sde: SDE, t: Any, x: Array, h: Any, dw: Array, noise: Noise) -> Array:
    """The drift acts for no longer than its own time scale.

    That is the idea of Hutzenthaler, Jentzen and Kloeden, *Strong convergence of an explicit
    numerical method for SDEs with nonglobally Lipschitz continuous coefficients*. This form does
    not depend on units, and changes a short step only by O(h^3).
    """
    shortened = h / jnp.hypot(1, h * tamed_rate(sde, t, x))
    return x + (sde.a(t, x) * shortened + schemes.noise_move(sde, t, x, h, dw))


def implicit_rate(sde: SDE, t: Any, x: Array) -> Array:
    """How fast the drift damps what any one Brownian motion does. Long steps damp that too much."""
    b = sde.b(t, x)

    def damping(motion: Array) -> Array:
        push = sde.apply(b, motion.reshape(sde.noise_shape))
        size = jnp.sum(push**2)
        return -jnp.sum(push * _along(sde, t, x, push)) / jnp.where(size > 0, size, 1)

    return jax.vmap(damping)(jnp.eye(jnp.zeros(sde.noise_shape).size)).max()


def _solved(matrix: Array, vector: Array) -> Array:
    if len(vector) > _WRITTEN_OUT:
        return jnp.linalg.solve(matrix, vector)
    rows = [[*row, entry] for row, entry in zip(matrix, vector)]
    for i in range(len(rows)):  # Gauss-Jordan. The matrix is the identity plus a damping.
        pivot = [entry / rows[i][i] for entry in rows[i]]
        rows = [
            pivot if row is rows[i] else [a - row[i] * b for a, b in zip(row, pivot)]
            for row in rows
        ]
    return jnp.stack([row[-1] for row in rows])


def implicit(sde: SDE, t: Any, x: Array, h: Any, dw: Array, noise: Noise) -> Array:
    """It solves x' = x + a(t, x') h + the noise's move, by Newton's method from x."""
    kick, move = schemes.noise_move(sde, t, x, h, dw).ravel(), jnp.zeros(x.size)
    residual = lambda move: move - kick - h * sde.a(t, x + move.reshape(x.shape)).ravel()
    for _ in range(_NEWTON_STEPS):
        move -= _solved(jax.jacfwd(residual)(move), residual(move))
    return x + move.reshape(x.shape)

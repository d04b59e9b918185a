"""Milstein's step, made stable for drifts that are stiff or grow faster than linearly.

All have weak and strong order 1. On a step longer than the drift's time scale they are stable but
wrong, and corrections may hardly show it. `samplers.stiffness` says how short a step must be.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc import schemes
from jaxmlmc.noise.sources import Noise
from jaxmlmc.sde import SDE
from jaxmlmc.support.roots import safe_sqrt
from jaxmlmc.tracing.calls import structure_of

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


def damping_rate(sde: SDE, t: Any, x: Array) -> Array:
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


def is_linear(sde: SDE) -> bool:
    """True proves that the drift's Jacobian is the same in every state."""
    return structure_of(sde.drift).is_affine(1)


def _theta_step(theta: float, sde: SDE, t: Any, x: Array, h: Any, dw: Array) -> Array:
    """It solves move = a(t, x + theta move) h + the noise's move, by Newton's method from zero."""
    kick, move = schemes.noise_move(sde, t, x, h, dw).ravel(), jnp.zeros(x.size)
    residual = lambda move, x: move - h * sde.a(t, x + theta * move.reshape(x.shape)).ravel()
    if is_linear(sde) and x.size > _WRITTEN_OUT:  # then all paths share one inverse
        inverse = jnp.linalg.inv(jax.jacfwd(residual)(move, jnp.zeros(x.shape)))
        move = jnp.matmul(inverse, kick - residual(move, x), precision="highest")
        return x + move.reshape(x.shape)
    for _ in range(1 if is_linear(sde) else _NEWTON_STEPS):
        move -= _solved(jax.jacfwd(residual)(move, x), residual(move, x) - kick)
    return x + move.reshape(x.shape)


def implicit(sde: SDE, t: Any, x: Array, h: Any, dw: Array, noise: Noise) -> Array:
    """The backward Euler step. It damps whatever is faster than itself, oscillations included."""
    return _theta_step(1.0, sde, t, x, h, dw)


def midpoint(sde: SDE, t: Any, x: Array, h: Any, dw: Array, noise: Noise) -> Array:
    """The implicit midpoint rule. It keeps an oscillation's energy, and an instability's growth.

    A linear SDE with additive noise keeps its stationary law on steps of any length.
    """
    return _theta_step(0.5, sde, t, x, h, dw)


def drift_evaluations(name: str, sde: SDE) -> float:
    """Roughly how many evaluations of the drift one of these steps is worth."""
    if name == "tamed":
        return 3
    size, work = sde.x0.size, max(structure_of(sde.drift).work, 1)
    return 1 + size**2 / work / 2 if is_linear(sde) else _NEWTON_STEPS * (1 + size + size**3 / work)

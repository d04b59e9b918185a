"""Milstein's step with an implicit drift, for stiff SDEs. The weak and strong order are 1.

On a step longer than the drift's time scale it is stable but wrong, and corrections may hardly show
that. `samplers.stiffness` says how short a step must be.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc._support.types import Scalar
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc.equations.sde import SDE
from jaxmlmc.schemes.milstein import noise_move
from jaxmlmc.schemes.protocol import NamedScheme, Traits

_NEWTON_STEPS = 3  # on a step that resolves the drift, they leave an error far below the scheme's
_WRITTEN_OUT = 4  # unknowns, up to which elimination is vectorised across paths


class Implicit(NamedScheme):
    """The backward Euler step. It damps whatever is faster than itself, oscillations included."""

    name = "implicit"
    theta: ClassVar[float] = 1.0

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: None) -> Array:
        """Solve move = a(t, x + theta move) h + the noise's move, by Newton's method from zero."""
        kick, move = noise_move(sde, t, x, h, dw).ravel(), jnp.zeros(x.size)

        def residual(move: Array, x: Array) -> Array:
            return move - h * sde.a(t, x + self.theta * move.reshape(x.shape)).ravel()

        if sde.has_a_linear_drift and x.size > _WRITTEN_OUT:  # then all paths share one inverse
            inverse = jnp.linalg.inv(jax.jacfwd(residual)(move, jnp.zeros(x.shape)))
            move = jnp.matmul(inverse, kick - residual(move, x), precision="highest")
            return x + move.reshape(x.shape)
        for _ in range(1 if sde.has_a_linear_drift else _NEWTON_STEPS):
            move -= _solved(jax.jacfwd(residual)(move, x), residual(move, x) - kick)
        return x + move.reshape(x.shape)

    def traits(self, sde: SDE) -> Traits:
        size, work = sde.x0.size, max(structure_of(sde.drift).work, 1)
        by_newton = _NEWTON_STEPS * (1 + size + size**3 / work)
        return Traits(
            is_stable=True,
            componentwise=True,
            reads_slope=True,
            stabiliser=self.name,
            drift_evaluations=1 + size**2 / work / 2 if sde.has_a_linear_drift else by_newton,
        )


class Midpoint(Implicit):
    """The implicit midpoint rule. It keeps an oscillation's energy, and an instability's growth.

    A linear SDE with additive noise keeps its stationary law on steps of any length.
    """

    name, theta = "midpoint", 0.5


def damping_rate(sde: SDE, t: Scalar, x: Array) -> Array:
    """How fast the drift damps what any one Brownian motion does. Long steps damp that too much."""
    b = sde.b(t, x)

    def damping(motion: Array) -> Array:
        push = sde.apply(b, motion.reshape(sde.noise_shape))
        size = jnp.sum(push**2)
        return -jnp.sum(push * sde.drift_slope(t, x, push)) / jnp.where(size > 0, size, 1)

    return jax.vmap(damping)(jnp.eye(sde.motions)).max()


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

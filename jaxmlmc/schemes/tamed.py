"""Milstein's step for a drift that grows faster than linearly, with weak and strong order 1.

The drift acts for no longer than its own time scale. That is the idea of Hutzenthaler, Jentzen and
Kloeden, *Strong convergence of an explicit numerical method for SDEs with nonglobally Lipschitz
continuous coefficients*. This form does not depend on units, and changes a short step only by
O(h^3). On a long step it is stable but wrong; `samplers.stiffness` says how short a step must be.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxmlmc._backend import mark_shared
from jaxmlmc._support.roots import safe_sqrt
from jaxmlmc._support.types import Scalar
from jaxmlmc.equations.sde import SDE
from jaxmlmc.schemes.milstein import noise_move
from jaxmlmc.schemes.protocol import NamedScheme, Traits


def tamed_rate(sde: SDE, t: Scalar, x: Array) -> Array:
    """How fast the drift changes along itself."""
    drift = sde.a(t, x)
    size = jnp.max(jnp.abs(drift))
    unit = drift / jnp.where(size > 0, size, 1)
    return safe_sqrt(jnp.sum(sde.drift_slope(t, x, unit) ** 2) / jnp.maximum(jnp.sum(unit**2), 1))


def _shortened(sde: SDE, t: Scalar, x: Array, h: Scalar) -> Scalar:
    """The time for which the drift acts in a step."""
    return h / jnp.hypot(1, h * tamed_rate(sde, t, x))


class Tamed(NamedScheme):
    name = "tamed"

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: None) -> Array:
        return x + (sde.a(t, x) * _shortened(sde, t, x, h) + noise_move(sde, t, x, h, dw))

    def traits(self, sde: SDE) -> Traits:
        return Traits(
            is_stable=True,
            componentwise=not sde.x0.shape,  # all components share one rate
            reads_slope=True,
            stabiliser="tamed",
            drift_evaluations=3,
        )


class Heun(Tamed):
    """The tamed step, with the mean of the drift at its start and at its predicted end.

    An explicit step of order 1 feeds an oscillation energy, which over a long time outweighs a
    weak damping. This one hardly does. Under additive noise its weak order is 2.
    """

    name = "heun"

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: None) -> Array:
        shortened, first = mark_shared(_shortened(sde, t, x, h)), sde.a(t, x)
        kick = noise_move(sde, t, x, h, dw)
        predicted = mark_shared(sde.confined(x + (first * shortened + kick)))
        return x + ((first + sde.a(t + h, predicted)) / 2 * shortened + kick)

    def traits(self, sde: SDE) -> Traits:
        return dataclasses.replace(super().traits(sde), drift_evaluations=4)

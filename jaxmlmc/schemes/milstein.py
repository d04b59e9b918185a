"""Milstein's scheme without Lévy areas."""

import dataclasses

from jax import Array

from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import PyTree, Scalar
from jaxmlmc.equations.sde import SDE
from jaxmlmc.schemes.protocol import NamedScheme, Scheme, TracedScheme, Traits


def milstein(sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array) -> Array:
    """The Milstein step without Lévy areas, which has weak order 1.

    The strong order is 1 for commutative noise. Otherwise it is 1/2, and `antithetic=True` restores
    the rate of the variance.

    Args:
        sde: the equation.
        t, x: the time and the state at the start of the step.
        h: the length of the step.
        dw: the increment of the Brownian motions, already correlated.

    Returns:
        Euler's step plus `(1/2) sum_jk (b_j . grad) b_k (dW_j dW_k - C_jk h)`, shaped like `x`. For
        a scalar that is equation (4) of Giles, Debrabant and Rößler.
    """
    # Summing the small terms first lets the noise dither the drift, which float32 could drop.
    return x + (sde.a(t, x) * h + noise_move(sde, t, x, h, dw))


def noise_move(sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array) -> Array:
    """The part of Milstein's step that is not the drift."""
    b = sde.b(t, x)
    if sde.structure == "elementwise":
        correction = sde.apply(sde.self_variation(t, x), dw * dw - h)
    else:
        correction = sde.apply(sde.slope(t, x, sde.apply(b, dw)), dw) - sde.self_variation(t, x) * h
    return sde.apply(b, dw) + correction / 2


class Milstein(NamedScheme):
    name = "milstein"

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: None) -> Array:
        return milstein(sde, t, x, h, dw)

    def traits(self, sde: SDE) -> Traits:
        return Traits(componentwise=True, reads_slope=True)


class FrozenDiffusion(TracedScheme):
    """Another scheme, which sees the diffusion as it is at the start of each step.

    That drops Milstein's term, which jumps wherever the diffusion has a kink.
    """

    inner: Scheme

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: PyTree) -> Array:
        b = sde.b(t, x)
        return self.inner.step(sde.replace(diffusion=lambda t, x: b), t, x, h, dw, noise)

    def traits(self, sde: SDE) -> Traits:
        return dataclasses.replace(self.inner.traits(sde), componentwise=False, reads_slope=False)

    def spec(self) -> Spec:
        return {"kind": "frozen diffusion", "inner": self.inner}

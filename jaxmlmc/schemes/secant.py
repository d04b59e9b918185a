"""Platen's explicit step, which takes secants of the diffusion where Milstein's takes its slope.

It is equation (15.1.1) of Kloeden and Platen, *Numerical Solution of Stochastic Differential
Equations*, with the time frozen at the middle of the step. If each component's diffusion sees that
component alone, its strong order is 1, and its weak order 2 for smooth coefficients. Unlike
Milstein's step it is continuous wherever they are, so it keeps pathwise derivatives right under an
interpolated volatility.
"""

import jax.numpy as jnp
from jax import Array

from jaxmlmc._support.roots import safe_sqrt
from jaxmlmc._support.types import Scalar
from jaxmlmc.equations.sde import SDE
from jaxmlmc.schemes.protocol import NamedScheme, Traits


class Secant(NamedScheme):
    name = "secant"

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: None) -> Array:
        t, root = t + h / 2, safe_sqrt(h)
        a, b = sde.a(t, x), sde.b(t, x)
        above, below = (sde.b(t, x + a * h + side * b * root) for side in (1, -1))
        drift = (a + sde.a(t, x + a * h + b * dw)) / 2
        curvature = (dw * dw - h) / jnp.where(root > 0, root, 1)
        return x + (drift * h + ((above + 2 * b + below) * dw + (above - below) * curvature) / 4)

    def traits(self, sde: SDE) -> Traits:
        return Traits(drift_evaluations=2, diffusion_evaluations=3)


def suits(sde: SDE) -> bool:
    """Whether each component of a traced SDE has a Brownian motion of its own."""
    return sde.structure != "matrix" and sde.driven is None

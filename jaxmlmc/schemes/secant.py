"""Platen's explicit step, which takes secants of the diffusion where Milstein's takes its slope.

It is the explicit scheme of weak order 2 in Kloeden and Platen, *Numerical Solution of Stochastic
Differential Equations*, with the time frozen at the middle of the step. That order, and a strong
order of 1, need smooth coefficients and a diffusion in which each component sees only itself.
Unlike Milstein's step it is continuous wherever the coefficients are, so it keeps pathwise
derivatives right under an interpolated volatility.
"""

import jax.numpy as jnp
from jax import Array

from jaxmlmc._backend import mark_shared
from jaxmlmc._support.roots import safe_sqrt
from jaxmlmc._support.types import Scalar
from jaxmlmc.equations.sde import SDE
from jaxmlmc.schemes.protocol import NamedScheme, Traits


class Secant(NamedScheme):
    name = "secant"

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: None) -> Array:
        t, root = t + h / 2, safe_sqrt(h)
        # Unless these are marked, the adjoint computes them again for each term that reads them.
        x, dw = mark_shared((x, dw))
        a, b = sde.a(t, x), mark_shared(sde.b(t, x))
        above, below = (sde.b(t, mark_shared(x + a * h + side * b * root)) for side in (1, -1))
        drift = (a + sde.a(t, x + a * h + b * dw)) / 2
        curvature = (dw * dw - h) / jnp.where(root > 0, root, 1)
        return x + (drift * h + ((above + 2 * b + below) * dw + (above - below) * curvature) / 4)

    def traits(self, sde: SDE) -> Traits:
        return Traits(drift_evaluations=2, diffusion_evaluations=3)


def suits(sde: SDE) -> bool:
    """Whether each component of a traced SDE has a Brownian motion of its own."""
    return sde.structure != "matrix" and sde.driven is None

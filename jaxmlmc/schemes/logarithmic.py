"""Milstein's step for the logarithm of a positive state, so that no component changes its sign."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support import checks
from jaxmlmc._support.types import Scalar
from jaxmlmc.equations.sde import SDE
from jaxmlmc.schemes.milstein import Milstein, milstein


class Logarithmic(Milstein):
    name = "log"

    def init(self, sde: SDE) -> "Logarithmic":
        if not checks.is_traced(sde.x0) and np.any(sde.x0 <= 0):
            raise ValueError(f'scheme="log" needs a positive state, but x0 is {sde.x0}')
        return self

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: None) -> Array:
        """Itô's formula gives the SDE of z = log(X / x), which starts at zero."""

        def diffusion(t: Scalar, z: Array) -> Array:
            state = x * jnp.exp(z)
            return (sde.b(t, state).T / state).T

        def drift(t: Scalar, z: Array) -> Array:
            state = x * jnp.exp(z)
            return sde.a(t, state) / state - sde.variances(diffusion(t, z)) / 2

        logs = sde.replace(drift=drift, diffusion=diffusion, breaks=None, clock=None)
        return x + x * jnp.expm1(milstein(logs, t, jnp.zeros(x.shape), h, dw))

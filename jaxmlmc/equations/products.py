"""Products of the diffusion with the noise, whichever of its three structures it has."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc.equations.coefficients import Runs
from jaxmlmc.equations.correlation import Correlation, product


class NoiseProducts:
    """The part of `SDE` that multiplies by b, a value of its diffusion."""

    correlation: Correlation
    structure: str
    driven: Runs | None

    def apply(self, b: Array, dw: Array) -> Array:
        """b dW: the move of the state that a Brownian increment causes."""
        if self.structure == "matrix":
            return product(b, dw)
        if self.driven is None or len(dw) == 1:
            return b * dw
        pieces, used, done = [], 0, 0
        for start, stop in self.driven:
            pieces += [jnp.zeros(start - done), dw[used : used + stop - start]]
            used, done = used + stop - start, stop
        return b * jnp.concatenate([*pieces, jnp.zeros(len(b) - done)])

    def exposure(self, b: Array, gradient: Array) -> Array:
        """b^T gradient: how a scalar function of the state responds to each Brownian motion."""
        if self.structure == "matrix":
            return product(b.T, gradient)
        if self.driven is None:
            return b * gradient
        return jnp.concatenate([(b * gradient)[start:stop] for start, stop in self.driven])

    def covary(self, b: Array, vector: Array) -> Array:
        """b C b^T vector: the covariance of the state per unit time, applied to a vector."""
        return self.apply(b, self.correlation.times(self.exposure(b, vector)))

    def response(self, b: Array, gradient: Array) -> tuple[Array, Array, Array]:
        """How noise moves a scalar that has this gradient, per unit time.

        Returns:
            Its `exposure`, its covariance with each Brownian motion, and its variance.
        """
        exposure = self.exposure(b, gradient)
        pull = self.correlation.times(exposure)
        return exposure, pull, jnp.maximum(jnp.sum(exposure * pull), 0)

    def variances(self, b: Array) -> Array:
        """The diagonal of that covariance, shaped like the state."""
        if self.structure != "matrix":
            return b * b
        return jnp.maximum(jnp.sum(b * jax.vmap(self.correlation.times)(b), axis=-1), 0)

"""The stochastic differential equation."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmlmc.correlation import Correlation, correlation_of, product
from jaxmlmc.support import checks
from jaxmlmc.support.checks import Call, Function
from jaxmlmc.support.jaxprs import call_safely, is_elementwise
from jaxmlmc.support.tree import Node


class SDE(Node):
    """The Itô equation dX = drift(t, X) dt + diffusion(t, X) dW on [0, t1], with X(0) = x0.

    Args:
        drift: returns an array shaped like `x0`, or a scalar for every component.
        diffusion: returns a (d,) vector, for which Brownian motion i drives component i; a
            scalar, which stands for d equal entries; or a (d, k) matrix.
        x0: a scalar or a (d,) vector.
        t1: the final time.
        correlation: of the Brownian motions; one number for all pairs, or a matrix.

    Numbers bound with `jax.tree_util.Partial` can change without a new compilation.
    """

    drift: Function
    diffusion: Function
    x0: Any
    t1: Any
    correlation: Correlation
    noise_shape: tuple[int, ...]  # of one Brownian increment: () or (k,)
    structure: str  # of the diffusion: "elementwise" (entry i sees only x[i]), "diagonal", "matrix"

    def __init__(
        self, drift: Function, diffusion: Function, x0: Any, t1: Any, *, correlation: Any = None
    ) -> None:
        self.drift = checks.function("drift", drift)
        self.diffusion = checks.function("diffusion", diffusion)
        self.x0 = checks.floats("x0", x0, 1)
        self.t1 = checks.floats("t1", t1, 0)
        if not checks.is_traced(t1):
            checks.positive("t1", t1)

        state = self.x0.shape
        drift_shape, shape = (call.shape() for call in self.calls())
        if drift_shape not in ((), state):
            raise ValueError(f"drift must return the shape of x0, {state}; got shape {drift_shape}")
        if len(shape) == 2 and shape[:1] == state:
            self.noise_shape, self.structure = shape[1:], "matrix"
        elif shape in ((), state):
            own = not state or is_elementwise(lambda x: diffusion(jnp.zeros(()), x), state)
            self.noise_shape, self.structure = state, "elementwise" if own else "diagonal"
        else:
            expected = f"a scalar, shape {state} or shape ({state[0]}, k)" if state else "a scalar"
            raise ValueError(
                f"diffusion must return {expected} for x0 of shape {state}; got shape {shape}"
            )
        self.correlation = correlation_of(correlation, self.noise_shape)

    def calls(self) -> list[Call]:
        shapes = ((), self.x0.shape)
        named = ("drift", self.drift), ("diffusion", self.diffusion)
        return [Call(name, function, shapes, f"{name}(t, x)") for name, function in named]

    def a(self, t: Any, x: Array) -> Array:
        """The drift, shaped like x and safe to differentiate."""
        return jnp.broadcast_to(call_safely(self.drift, t, x), x.shape)

    def b(self, t: Any, x: Array) -> Array:
        """The diffusion, shaped like x or (d, k), and safe to differentiate."""
        b = call_safely(self.diffusion, t, x)
        return b if self.structure == "matrix" else jnp.broadcast_to(b, x.shape)

    def apply(self, b: Array, dw: Array) -> Array:
        """b dW: the move of the state that a Brownian increment causes."""
        return product(b, dw) if self.structure == "matrix" else b * dw

    def exposure(self, b: Array, gradient: Array) -> Array:
        """b^T gradient: how a scalar function of the state responds to each Brownian motion."""
        return product(b.T, gradient) if self.structure == "matrix" else b * gradient

    def covary(self, b: Array, vector: Array) -> Array:
        """b C b^T vector: the covariance of the state per unit time, applied to a vector."""
        return self.apply(b, self.correlation.times(self.exposure(b, vector)))

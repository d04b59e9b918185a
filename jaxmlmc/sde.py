"""The stochastic differential equation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.correlation import Correlation, correlation_of, product
from jaxmlmc.mesh import checked_times
from jaxmlmc.noise.sources import Draw, Draws
from jaxmlmc.support import checks
from jaxmlmc.support.checks import Function
from jaxmlmc.support.settings import lenient
from jaxmlmc.support.tree import Node
from jaxmlmc.tracing.calls import Call, call_safely
from jaxmlmc.tracing.traced import Traced

_ROUNDING = 4  # units in the last place, by which a user's test of t may differ from a break


class SDE(Node):
    """The Itô equation dX = drift(t, X) dt + diffusion(t, X) dW on [0, t1], with X(0) = x0.

    Args:
        drift: returns an array shaped like `x0`, or a scalar for every component.
        diffusion: returns a (d,) vector, for which Brownian motion i drives component i; a
            scalar, which stands for d equal entries; or a (d, k) matrix.
        x0: a scalar or a (d,) vector.
        t1: the final time.
        correlation: of the Brownian motions; one number for all pairs, or a matrix.
        breaks: times at which a coefficient jumps. Every mesh holds them, and a step that starts
            at one uses the coefficients from just after it.

    The functions may be any callables, such as Equinox and Flax modules. A sampler traces them
    when it is made, and new values of their numbers compile nothing.
    """

    drift: Function
    diffusion: Function
    x0: Any
    t1: Any
    correlation: Correlation
    breaks: Any  # a vector, or None
    noise_shape: tuple[int, ...]  # of one Brownian increment: () or (k,)
    structure: str  # of the diffusion: "elementwise" (entry i sees only x[i]), "diagonal", "matrix"
    model: str | None = None  # the name of a model that has a step of its own

    @lenient
    def __init__(
        self,
        drift: Function,
        diffusion: Function,
        x0: Any,
        t1: Any,
        *,
        correlation: Any = None,
        breaks: Any = (),
    ) -> None:
        self.drift = checks.function("drift", drift)
        self.diffusion = checks.function("diffusion", diffusion)
        self.x0 = checks.floats("x0", x0, 1)
        self.t1 = checks.floats("t1", t1, 0)
        if not checks.is_traced(t1):
            checks.positive("t1", t1)
        empty = breaks is None or not sum(map(np.size, jax.tree.leaves(breaks)))
        self.breaks = None if empty else checked_times("breaks", breaks, self.t1)
        self.noise_shape, self.structure = _noise_of(self.x0.shape, *self._coefficients())
        self.correlation = correlation_of(correlation, self.noise_shape)

    def _coefficients(self) -> list[Traced]:
        named, shapes = {"drift": self.drift, "diffusion": self.diffusion}, ((), self.x0.shape)
        return [Call(name, f, shapes, f"{name}(t, x)").traced() for name, f in named.items()]

    def traced(self) -> "SDE":
        """With its functions as they are now."""
        drift, diffusion = self._coefficients()
        shape, structure = _noise_of(self.x0.shape, drift, diffusion)
        if shape != self.noise_shape:
            raise ValueError("diffusion has changed its shape since the SDE was made")
        return self.replace(drift=drift, diffusion=diffusion, structure=structure)

    def draws(self) -> Draws:
        """The Brownian motions' own normals. A coarse step takes the sum of its fine increments."""
        return {"brownian": Draw(self.noise_shape)}

    def nudged(self, t: Any, times: int = 1) -> Any:
        """A little later, so that `t < break` and `t <= break` give the same step after it."""
        if self.breaks is None:
            return t
        return t * (1 + times * _ROUNDING * jnp.finfo(jnp.result_type(float)).eps)

    def a(self, t: Any, x: Array) -> Array:
        """The drift, shaped like x and safe to differentiate."""
        return jnp.broadcast_to(call_safely(self.drift, self.nudged(t), x), x.shape)

    def b(self, t: Any, x: Array) -> Array:
        """The diffusion, shaped like x or (d, k), and safe to differentiate."""
        b = call_safely(self.diffusion, self.nudged(t), x)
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


def _noise_of(state: tuple[int, ...], drift: Traced, diffusion: Traced) -> tuple[Any, str]:
    """The fields `noise_shape` and `structure`."""
    if drift.shape not in ((), state):
        raise ValueError(f"drift must return the shape of x0, {state}; got shape {drift.shape}")
    shape = diffusion.shape
    if len(shape) == 2 and shape[:1] == state:
        return shape[1:], "matrix"
    if shape in ((), state):
        return state, "elementwise" if not state or diffusion.structure.is_elementwise(
            1
        ) else "diagonal"
    expected = f"a scalar, shape {state} or shape ({state[0]}, k)" if state else "a scalar"
    raise ValueError(f"diffusion must return {expected} for x0 of shape {state}; got shape {shape}")

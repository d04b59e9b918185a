"""The user's time, for a core that counts from zero.

Counting from zero keeps short steps exact however far t0 is from it.
"""

import jax.numpy as jnp
from jax import lax

from jaxmlmc._support.tree import Node
from jaxmlmc._support.types import ArrayLike, Scalar


class Clock(Node):
    t0: Scalar
    t1: Scalar
    span: Scalar

    def __call__(self, elapsed: Scalar) -> ArrayLike:
        """Rounding neither takes an earlier instant to t1, nor the end anywhere else."""
        t = self.t0 + jnp.asarray(elapsed, float)
        end = lax.stop_gradient(jnp.asarray(self.t1, float))
        short = end - jnp.finfo(t.dtype).eps * (jnp.abs(end) + self.span)
        short = jnp.where(jnp.isinf(end), end, short)
        exact = jnp.where(elapsed >= self.span, end, jnp.minimum(t, short))
        return lax.stop_gradient(exact) + (t - lax.stop_gradient(t))


def on(clock: Clock | None, elapsed: Scalar) -> ArrayLike:
    return elapsed if clock is None else clock(elapsed)

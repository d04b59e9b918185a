"""Where the duals of a stopped path start: the cost-to-go u near the boundary.

There u = g, but its derivatives into the domain are not those of g. With s the distance from
the boundary,

    u = g + q1 s + q2 s^2 / 2 + q3 s^3 / 6 + ...

The slope q1 comes from difference quotients of paths restarted just inside. One quotient per
path would be far too noisy, so a pilot run fits a smooth function to many. The backward equation
and its normal derivative then give q2 and q3.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc._support.types import ArrayLike, Numbers, Scalar
from jaxmlmc._tracing.calls import gradient
from jaxmlmc.equations.sde import SDE
from jaxmlmc.payoffs.boundaries import Boundary
from jaxmlmc.payoffs.stopped import Stopped
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.adaptive.density import Field, generator, half_covariance


class Slope(NamedTuple):
    """q1 along one boundary, as a linear combination of features."""

    centre: Numbers  # of the exit states, (d,)
    weights: Numbers  # (3 + d, m)

    @staticmethod
    def features(remaining: ArrayLike, offsets: Numbers) -> list[Scalar]:
        """The features. Towards t1 the slope behaves like the root of the time left."""
        square = remaining + POLICY.adaptive.last_moment
        root = square.__array_namespace__().sqrt(square)
        return [1, root, square, *(root * offset for offset in offsets)]

    def at(self, sde: SDE, t: Array, x: Array) -> ArrayLike:
        features = self.features(1 - t / sde.t1, x - self.centre)
        return sum(feature * weight for feature, weight in zip(features, self.weights))


def fields(sde: SDE, payoff: Stopped, boundary: Boundary) -> tuple[Field, Field]:
    """g and s, on flattened states."""
    g = lambda t, x: payoff.value(t, x.reshape(sde.x0.shape)).ravel()
    s = lambda t, x: boundary.distance(t, payoff.monitor(x.reshape(sde.x0.shape)))
    return g, s


def conormal(sde: SDE, s: Field, t: Array, x: Array) -> tuple[Array, Array]:
    """The direction along which noise raises s by one, and one over the variance rate of s."""
    normal = gradient(lambda x: s(t, x), x)
    covariance = 2 * jnp.sum(half_covariance(sde)(t, x) * normal, axis=-1)
    variance = jnp.sum(normal * covariance)
    precision = 1 / jnp.where(variance > 0, variance, jnp.inf)
    return covariance * precision, precision


def cost_to_go(
    sde: SDE, payoff: Stopped, boundary: Boundary, slope: Slope, t: Array, x: Array
) -> Field:
    """u to third order in s, about the exit point (t, x)."""
    g, s = fields(sde, payoff, boundary)
    inward, precision = conormal(sde, s, t, x)
    linear = lambda t, x: g(t, x) + slope.at(sde, t, x) * s(t, x)
    q2 = -2 * precision * generator(sde, linear)(t, x)
    quadratic = lambda t, x: linear(t, x) + q2 * s(t, x) ** 2 / 2
    q3 = -2 * precision * jax.jvp(lambda x: generator(sde, quadratic)(t, x), (x,), (inward,))[1]
    return lambda t, x: quadratic(t, x) + q3 * s(t, x) ** 3 / 6

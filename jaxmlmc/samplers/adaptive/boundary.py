"""Where the duals of a stopped path start: the cost-to-go u near the boundary.

There u = g, but its derivatives into the domain are not those of g. With s the distance from
the boundary,

    u = g + q1 s + q2 s^2 / 2 + q3 s^3 / 6 + ...

The slope q1 comes from difference quotients of paths restarted just inside. One quotient per
path would be far too noisy, so a pilot run fits a smooth function to many. The backward equation
and its normal derivative then give q2 and q3.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.noise.draws import normals
from jaxmlmc.payoffs.boundaries import Boundary, weigh
from jaxmlmc.payoffs.stopped import Exit, Stopped
from jaxmlmc.samplers.adaptive.density import Field, generator, half_covariance
from jaxmlmc.samplers.stepping import Paths, Walker
from jaxmlmc.sde import SDE
from jaxmlmc.support.compiling import tuned, unseen
from jaxmlmc.support.lanes import across
from jaxmlmc.tracing.calls import gradient

_RESTARTS, _STEPS = 16384, 48
_DEPTH = 0.15  # of the restart, as a share of the domain or of the spread still to come


class Slope(NamedTuple):
    """q1 along one boundary, as a linear combination of features."""

    centre: Any  # of the exit states, (d,)
    weights: Any  # (3 + d, m)

    @staticmethod
    def features(remaining: Any, offsets: Any) -> list[Any]:
        """Towards t1 the slope behaves like the root of the time left, as a share of t1."""
        square = remaining + 0.01
        root = square.__array_namespace__().sqrt(square)
        return [1, root, square, *(root * offset for offset in offsets)]

    def at(self, sde: SDE, t: Array, x: Array) -> Any:
        features = self.features(1 - t / sde.t1, x - self.centre)
        return sum(feature * weight for feature, weight in zip(features, self.weights))


def boundaries(paths: Paths) -> tuple[Boundary, ...]:
    return paths.payoff.boundaries if isinstance(paths.payoff, Stopped) else ()


def _fields(sde: SDE, payoff: Stopped, boundary: Boundary) -> tuple[Field, Field]:
    """g and s, on flattened states."""
    g = lambda t, x: payoff.value(t, x.reshape(sde.x0.shape)).ravel()
    s = lambda t, x: boundary.distance(t, payoff.monitor(x.reshape(sde.x0.shape)))
    return g, s


def _conormal(sde: SDE, s: Field, t: Array, x: Array) -> tuple[Array, Array]:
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
    g, s = _fields(sde, payoff, boundary)
    inward, precision = _conormal(sde, s, t, x)
    linear = lambda t, x: g(t, x) + slope.at(sde, t, x) * s(t, x)
    q2 = -2 * precision * generator(sde, linear)(t, x)
    quadratic = lambda t, x: linear(t, x) + q2 * s(t, x) ** 2 / 2
    q3 = -2 * precision * jax.jvp(lambda x: generator(sde, quadratic)(t, x), (x,), (inward,))[1]
    return lambda t, x: quadratic(t, x) + q3 * s(t, x) ** 3 / 6


def _restarts(paths: Paths, key: Array, side: int) -> tuple[Array, ...]:
    """Exits by one boundary and a difference quotient at each: (valid, t, x, quotient)."""
    sde, payoff, shape = paths.sde, paths.payoff, paths.sde.x0.shape
    assert isinstance(payoff, Stopped)
    boundary, h = payoff.boundaries[side], sde.t1 / _STEPS
    g, s = _fields(sde, payoff, boundary)
    draw = lambda i: normals(key, i, (1, *sde.noise_shape, _RESTARTS))
    each = lambda function, *arguments: across(_RESTARTS, function, *arguments)

    def until_exit(t: Array, x: Array, deepest: Array, z: Array) -> tuple[Array, Array, Array]:
        after = paths.scheme.step(sde, t, x, h, jnp.sqrt(h) * sde.correlation.mix(z[0]), {})
        moving = ~payoff.outside(t, x)
        deepest = jnp.maximum(deepest, s(t, x))
        return jnp.where(moving, t + h, t), jnp.where(moving, after, x), deepest

    origin = each(lambda: (jnp.zeros(()), jnp.asarray(sde.x0), jnp.zeros(())))
    t, x, deepest = jax.lax.fori_loop(0, _STEPS, lambda i, c: each(until_exit, *c, draw(i)), origin)
    width = jnp.nanmax(deepest)

    def place(t: Array, x: Array) -> tuple[Array, ...]:
        exited, t = s(t, x) <= 0, t - h / 2
        inward, precision = _conormal(sde, s, t, x.ravel())
        edge = payoff.project(t, x, boundary, boundary.sign * inward.reshape(shape)).ravel()
        inside = edge + inward * _DEPTH * jnp.minimum(width, jnp.sqrt((sde.t1 - t) / precision))
        return exited, t, edge, inside, s(t, inside), precision

    exited, t, edge, inside, depth, precision = each(place, t, x)
    # Steps grow geometrically from well below the time that it takes to diffuse back out.
    growth = jnp.log1p(8 * (sde.t1 - t) / (depth**2 * precision))
    clock = lambda i: t + (sde.t1 - t) * jnp.expm1(growth * i / _STEPS) / jnp.expm1(growth)

    def onward(
        walker: Walker, control: Array, t0: Array, t1: Array, z: Array
    ) -> tuple[Walker, Array]:
        # The martingale part of g has mean zero, and is most of the quotient's noise.
        kick = sde.apply(sde.b(t0, walker.x), jnp.sqrt(t1 - t0) * sde.correlation.mix(z[0]))
        martingale = jax.jvp(lambda x: g(t0, x), (walker.x,), (kick,))[1]
        control += weigh(walker.folds[0].alive, martingale)
        return paths.advance(walker, t0, t1 - t0, {"brownian": z}), control

    def begin(t: Array, x: Array) -> tuple[Walker, Array]:
        fold = Exit(jnp.ones(()), jnp.zeros(paths.outline()[0]), jnp.zeros(()))
        return Walker(x.reshape(shape), (fold,)), g(t, x)

    def quotient(
        walker: Walker, control: Array, t: Array, edge: Array, depth: Array, precision: Array
    ) -> Array:
        # u - g = q1 s + q2 s^2 / 2, where q2 = -2 (Lg + q1 Ls) / variance.
        bend = depth**2 * precision
        gain = paths.value(walker).ravel() - control + bend * generator(sde, g)(t, edge)
        return gain / jnp.maximum(depth - bend * generator(sde, s)(t, edge), depth / 2)

    body = lambda i, carry: each(onward, *carry, clock(i), clock(i + 1), draw(_STEPS + i))
    ends = jax.lax.fori_loop(0, _STEPS, body, each(begin, t, inside))
    return exited & (depth > 0), t, edge, each(quotient, *ends, t, edge, depth, precision)


def level_slopes(paths: Paths, entries: int) -> tuple[Slope, ...]:
    """q1 = 0 on each boundary."""
    d = paths.sde.x0.size
    return (Slope(np.zeros(d), np.zeros((3 + d, entries))),) * len(boundaries(paths))


def _fitted(paths: Paths, key: Any, side: int) -> Slope:
    pilot = tuned(_restarts, "side")(unseen(paths), key, side)
    valid, t, x, quotients = (np.asarray(array).T for array in pilot)
    valid = valid & np.isfinite(quotients).all(axis=1)
    level = level_slopes(paths, quotients.shape[1])[side]
    if valid.sum() < 20 * len(level.weights):
        return level
    t, x, quotients = t[valid], x[valid], quotients[valid]
    centre = x.mean(axis=0)
    features = Slope.features(1 - t / paths.sde.t1, (x - centre).T)
    design = np.column_stack(np.broadcast_arrays(*features))
    # States on a boundary are collinear, so directions without spread are left out.
    units = np.r_[1, 1, 1, x.std(axis=0) + 1e-6 * np.abs(centre) + 1e-300]
    return Slope(centre, np.linalg.lstsq(design / units, quotients, rcond=1e-2)[0] / units[:, None])


def fit_slopes(paths: Paths, key: Any) -> tuple[Slope, ...]:
    """q1 for each boundary, by least squares. It is zero where few paths exit."""
    return tuple(_fitted(paths, key, side) for side in range(len(boundaries(paths))))

"""The pilot run that fits the slope of the cost-to-go at each boundary."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend import map_over_paths
from jaxmlmc._backend.compiling import tuned_jit
from jaxmlmc._support.types import Index, PyTree, Words
from jaxmlmc.noise.draws import normals
from jaxmlmc.paths.problem import Paths
from jaxmlmc.paths.span import Span
from jaxmlmc.paths.steps import Path, PathState, outline
from jaxmlmc.payoffs.boundaries import Boundary, weigh
from jaxmlmc.payoffs.stopped import Exit, Stopped
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.adaptive.boundary import Slope, conormal, fields
from jaxmlmc.samplers.adaptive.density import generator

_POLICY = POLICY.adaptive
_RESTARTS, _STEPS = _POLICY.restarts, _POLICY.restart_steps

_each = functools.partial(map_over_paths, _RESTARTS)


def _stopped(paths: Paths) -> Stopped:
    assert isinstance(paths.payoff, Stopped)
    return paths.payoff


class Restart(NamedTuple):
    exited: Array  # by this boundary
    t: Array
    edge: Array  # the state on the boundary
    inside: Array  # the state to start from
    depth: Array  # its distance from the boundary
    precision: Array  # one over the variance rate of that distance


class Restarts(NamedTuple):
    """Pilot paths that leave by one boundary, and start again just inside it."""

    paths: Paths
    key: Words
    boundary: Boundary

    def normals(self, step: Index) -> Array:
        return normals(self.key, step, (1, *self.paths.sde.noise_shape, _RESTARTS))

    def exits(self) -> tuple[Array, Array, Array]:
        """The first mesh points outside, and how far inside any path has been."""
        sde, payoff, h = self.paths.sde, _stopped(self.paths), self.paths.sde.t1 / _STEPS
        _, s = fields(sde, payoff, self.boundary)

        def advance(t: Array, x: Array, deepest: Array, z: Array) -> tuple[Array, Array, Array]:
            dw = jnp.sqrt(h) * sde.correlation.mix(z[0])
            after, moving = self.paths.scheme.step(sde, t, x, h, dw, None), ~payoff.outside(t, x)
            deepest = jnp.maximum(deepest, s(t, x))
            return jnp.where(moving, t + h, t), jnp.where(moving, after, x), deepest

        origin = _each(lambda: (jnp.zeros(()), jnp.asarray(sde.x0), jnp.zeros(())))
        body = lambda i, carry: _each(advance, *carry, self.normals(i))
        t, x, deepest = jax.lax.fori_loop(0, _STEPS, body, origin)
        return t, x, jnp.nanmax(deepest)

    def placed(self, width: Array, t: Array, x: Array) -> Restart:
        """Where one path that has left starts again."""
        sde, payoff, boundary = self.paths.sde, _stopped(self.paths), self.boundary
        _, s = fields(sde, payoff, boundary)
        exited, t = s(t, x) <= 0, t - sde.t1 / _STEPS / 2
        inward, precision = conormal(sde, s, t, x.ravel())
        edge = payoff.project(t, x, boundary, boundary.sign * inward.reshape(x.shape)).ravel()
        room = jnp.minimum(width, jnp.sqrt((sde.t1 - t) / precision))
        inside = edge + inward * _POLICY.restart_depth * room
        return Restart(exited, t, edge, inside, s(t, inside), precision)

    def gains(self, start: Restart) -> Array:
        """Samples of u - g at the restarts."""
        paths, sde = self.paths, self.paths.sde
        g, _ = fields(sde, _stopped(paths), self.boundary)
        # Steps grow geometrically from well below the time that it takes to diffuse back out.
        left = sde.t1 - start.t
        growth = jnp.log1p(left / _POLICY.first_step / (start.depth**2 * start.precision))
        clock = lambda i: start.t + left * jnp.expm1(growth * i / _STEPS) / jnp.expm1(growth)

        def begin(t: Array, x: Array) -> tuple[PathState, Array]:
            fold = Exit(jnp.ones(()), jnp.zeros(outline(paths)[0]), jnp.zeros(()))
            return PathState(x.reshape(sde.x0.shape), (fold,)), g(t, x)

        def onward(state: PathState, control: Array, t0: Array, t1: Array, z: Array) -> PyTree:
            # The martingale part of g has mean zero, and is most of the noise.
            kick = sde.apply(sde.b(t0, state.x), jnp.sqrt(t1 - t0) * sde.correlation.mix(z[0]))
            martingale = jax.jvp(lambda x: g(t0, x), (state.x,), (kick,))[1]
            control += weigh(state.folds[0].alive, martingale)
            return Path(paths).advance(state, Span(t0, t1 - t0, {"brownian": z})), control

        body = lambda i, ends: _each(
            onward, *ends, clock(i), clock(i + 1), self.normals(_STEPS + i)
        )
        ends = jax.lax.fori_loop(0, _STEPS, body, _each(begin, start.t, start.inside))
        return _each(lambda state, control: Path(paths).value(state).ravel() - control, *ends)

    def quotient(self, start: Restart, gain: Array) -> Array:
        """One path's q1, from u - g = q1 s + q2 s^2 / 2 and q2 = -2 (Lg + q1 Ls) / variance."""
        sde, bend = self.paths.sde, start.depth**2 * start.precision
        both = fields(sde, _stopped(self.paths), self.boundary)
        of_g, of_s = (generator(sde, field)(start.t, start.edge) for field in both)
        return (gain + bend * of_g) / jnp.maximum(start.depth - bend * of_s, start.depth / 2)


def _restarts(paths: Paths, key: Words, side: int) -> tuple[Array, ...]:
    """Exits by one boundary and a difference quotient at each: (valid, t, x, quotient)."""
    pilot = Restarts(paths, key, paths.payoff.barriers()[side])
    t, x, width = pilot.exits()
    start = _each(functools.partial(pilot.placed, width), t, x)
    quotients = _each(pilot.quotient, start, pilot.gains(start))
    return start.exited & (start.depth > 0), start.t, start.edge, quotients


def level_slopes(paths: Paths, entries: int) -> tuple[Slope, ...]:
    """q1 = 0 on each boundary."""
    d = paths.sde.x0.size
    return (Slope(np.zeros(d), np.zeros((3 + d, entries))),) * len(paths.payoff.barriers())


def _fitted(paths: Paths, key: Words, side: int) -> Slope:
    pilot = tuned_jit(_restarts, "side")(paths, key, side)
    valid, t, x, quotients = (np.asarray(array).T for array in pilot)
    valid = valid & np.isfinite(quotients).all(axis=1)
    level = level_slopes(paths, quotients.shape[1])[side]
    if valid.sum() < _POLICY.exits_per_weight * len(level.weights):
        return level
    t, x, quotients = t[valid], x[valid], quotients[valid]
    centre = x.mean(axis=0)
    features = Slope.features(1 - t / paths.sde.t1, (x - centre).T)
    design = np.column_stack(np.broadcast_arrays(*features))
    # States on a boundary are collinear, so directions without spread are left out.
    units = np.r_[1, 1, 1, x.std(axis=0) + 1e-6 * np.abs(centre) + 1e-300]
    weights = np.linalg.lstsq(design / units, quotients, rcond=_POLICY.collinear)[0]
    return Slope(centre, weights / units[:, None])


def fit_slopes(paths: Paths, key: Words) -> tuple[Slope, ...]:
    """q1 for each boundary, by least squares. It is zero where few paths exit."""
    return tuple(_fitted(paths, key, side) for side in range(len(paths.payoff.barriers())))

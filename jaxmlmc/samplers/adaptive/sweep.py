"""One compiled pass over a tile of meshes: Euler forward, then duals and errors backward.

A tile has rows and lanes. Each lane holds several whole meshes end to end.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc.payoffs.boundaries import exit_probabilities, survive, weigh
from jaxmlmc.payoffs.protocol import Step
from jaxmlmc.payoffs.stopped import Stopped, before
from jaxmlmc.samplers.adaptive.boundary import Slope, cost_to_go
from jaxmlmc.samplers.adaptive.density import error_density
from jaxmlmc.samplers.adaptive.duals import Duals, derivatives, step_back
from jaxmlmc.samplers.stepping import Paths
from jaxmlmc.support.lanes import across


class Steps(NamedTuple):
    """Time steps. A mesh starts where t is zero, and padding has dt zero."""

    t: Any
    dt: Any
    dw: Any  # independent increments, (k, ...)


class Errors(NamedTuple):
    """For each step. Magnitudes are the largest over the payoff's entries."""

    density: Any  # |rho| of (16)
    hitting: Any  # |g at an exit within the step - g at the computed end| times that exit's chance
    alive: Any  # whether the path was still inside at the step's start
    value: Any  # of the path, (m, ...)
    error: Any  # the step's signed share of the estimate (8), hitting included, (m, ...)


class Detail(NamedTuple):
    x: Any  # at the step's end, as are the duals
    duals: Duals
    density: Any  # signed, (m, ...)


def _step(paths: Paths, x: Array, steps: Steps) -> Step:
    dw = paths.sde.correlation.mix(steps.dw.reshape(paths.sde.noise_shape))
    return paths.steps(steps.t, x, steps.dt, dw, {})[0]


def _exits(payoff: Stopped, step: Step) -> tuple[Array, ...]:
    ends = step.start, step.end
    distances: Any = [[b.distance(end.t, end.y) for end in ends] for b in payoff.boundaries]
    return exit_probabilities(distances, step.variance * (step.end.t - step.start.t))


class Walk(NamedTuple):
    x: Array
    alive: Array
    survival: Array  # the chance that no bridge has left so far


def _forward(paths: Paths, walk: Walk, steps: Steps) -> tuple[Walk, Walk]:
    """The walk after a step, and before it."""
    payoff, x0 = paths.payoff, jnp.asarray(paths.sde.x0)
    inside = ~payoff.outside(jnp.zeros(()), x0) if isinstance(payoff, Stopped) else True
    walk = _choose(steps.t == 0, Walk(x0, jnp.asarray(inside), jnp.ones(())), walk)
    step = _step(paths, walk.x, steps)
    if not isinstance(payoff, Stopped):
        return walk._replace(x=step.end.x), walk
    alive = walk.alive & ~payoff.outside(step.end.t, step.end.x)
    return Walk(step.end.x, alive, survive(walk.survival, _exits(payoff, step))), walk


def _ending(
    paths: Paths, slopes: tuple[Slope, ...], x: Array, steps: Steps
) -> tuple[Array, tuple[Array, Duals]]:
    """Whether a path exits at this step's end, and its value and duals if it ends there."""
    sde, payoff, (t, x, y) = paths.sde, paths.payoff, _step(paths, x, steps).end
    if isinstance(payoff, Stopped):
        exited = payoff.outside(t, x)
        t = jnp.where(exited, before(t), sde.t1)
        g = lambda x: payoff.value(t, x.reshape(sde.x0.shape)).ravel()
    else:
        exited = jnp.array(False)
        g = lambda x: payoff.finish(sde, (), x.reshape(sde.x0.shape)).ravel()
    x = x.ravel()
    duals = derivatives(g, x)
    if isinstance(payoff, Stopped):
        for boundary, slope in zip(payoff.boundaries, slopes):
            u = functools.partial(cost_to_go(sde, payoff, boundary, slope, t, x), t)
            duals = _choose(exited & (boundary.distance(t, y) <= 0), derivatives(u, x), duals)
    return exited, (jnp.where(jnp.isfinite(jnp.sum(x)), g(x), jnp.nan), duals)


def _choose(condition: Any, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _backward(paths: Paths, later: Any, x: Array, steps: Steps, ends: Array, ending: Any) -> Any:
    """The path's value and duals at a step's start, and at its end."""
    value, duals = _choose(ends, ending, later)
    c = lambda x: _step(paths, x.reshape(paths.sde.x0.shape), steps).end.x.ravel()
    return (value, step_back(duals, c, x.ravel())), (value, duals)


def _errors(
    paths: Paths, walk: Walk, steps: Steps, value: Array, duals: Duals
) -> tuple[Errors, Detail]:
    sde, payoff, step = paths.sde, paths.payoff, _step(paths, walk.x, steps)
    density, hitting = error_density(sde, steps.t, walk.x.ravel(), duals), jnp.zeros_like(value)
    if isinstance(payoff, Stopped):
        value = jnp.where(walk.alive, value, payoff.value(jnp.zeros(()), sde.x0).ravel())
        for boundary, chance in zip(payoff.boundaries, _exits(payoff, step)):
            # Dating the exit at both ends of the step catches a g that jumps in between.
            missed = payoff.exit_value(boundary, step, jnp.array(0.5)).ravel() - value
            hitting += weigh(walk.survival * chance, missed)
    density, hitting = jnp.where(walk.alive, density, 0), jnp.where(walk.alive, hitting, 0)
    # A singular coefficient asks for refinement, but says nothing about the error's sign.
    error = jnp.where(jnp.isfinite(density), density, 0) * steps.dt**2 + hitting
    size = lambda entries: jnp.abs(entries).max() if len(entries) > 1 else jnp.abs(entries[0])
    errors = Errors(size(density), size(hitting), walk.alive, value, error)
    return errors, Detail(step.end.x, duals, density)


def sweep(
    paths: Paths, slopes: tuple[Slope, ...], tile: Steps, detailed: bool
) -> tuple[Errors, Detail | None]:
    """The errors of a tile. Every array ends in the axes (rows, lanes).

    Only the two recursions go row by row. The rest is done for all slots at once.
    """
    rows, lanes = tile.t.shape

    def at_once(function: Any, *arguments: Any) -> Any:
        flat = jax.tree.map(lambda x: x.reshape(*x.shape[:-2], -1), arguments)
        return jax.tree.map(
            lambda x: x.reshape(*x.shape[:-1], rows, lanes), across(rows * lanes, function, *flat)
        )

    def by_rows(function: Any, carry: Any, *arguments: Any, reverse: bool) -> Any:
        body = lambda carry, row: across(lanes, function, carry, *row)
        inputs = jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), arguments)
        outputs = jax.lax.scan(body, carry, inputs, reverse=reverse)[1]
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2), outputs)

    start = across(lanes, lambda: Walk(jnp.asarray(paths.sde.x0), jnp.array(True), jnp.ones(())))
    walks = by_rows(functools.partial(_forward, paths), start, tile, reverse=False)
    exited, endings = at_once(functools.partial(_ending, paths, slopes), walks.x, tile)
    ends = exited | (jnp.roll(tile.t, -1, axis=0) == 0)
    final = jax.tree.map(lambda x: x[..., -1, :], endings)
    backward = functools.partial(_backward, paths)
    values, duals = by_rows(backward, final, walks.x, tile, ends, endings, reverse=True)
    errors, detail = at_once(functools.partial(_errors, paths), walks, tile, values, duals)
    return errors, detail if detailed else None

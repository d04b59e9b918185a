"""One pass over a mesh: Euler steps forward, then duals and errors backward."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc._support.loops import choose, get, put
from jaxmlmc._support.types import ArrayLike, Function, Numbers, PyTree
from jaxmlmc.paths.problem import Paths
from jaxmlmc.paths.steps import Path
from jaxmlmc.payoffs.boundaries import exit_probabilities, survive, weigh
from jaxmlmc.payoffs.protocol import Step
from jaxmlmc.payoffs.stopped import Stopped, before
from jaxmlmc.samplers.adaptive.boundary import Slope, cost_to_go
from jaxmlmc.samplers.adaptive.buffers import blank, loop
from jaxmlmc.samplers.adaptive.density import error_density
from jaxmlmc.samplers.adaptive.duals import Duals, derivatives, order_of, padded, step_back
from jaxmlmc.samplers.adaptive.mesh import Steps


class Walk(NamedTuple):
    """What the forward pass keeps of each step."""

    x: ArrayLike  # at its start
    exits: tuple[ArrayLike, ...]  # the chance that the path first leaves in it, by each boundary


class Errors(NamedTuple):
    """What the backward pass finds for each step. Sizes are the largest over the entries."""

    density: Numbers  # |rho| of (16)
    hitting: Numbers  # |g at an exit in the step - g at the computed end| times that exit's chance
    detail: tuple[Array, Duals] | None = None  # rho itself, and the duals at the step's end


class Store(NamedTuple):
    """The buffers of one path."""

    mesh: Steps
    walk: Walk
    errors: Errors


class Swept(NamedTuple):
    value: Numbers  # (m,)
    error: Numbers  # the estimate (8), hitting included, (m,)
    size: ArrayLike  # the sum of the steps' errors without their signs
    used: ArrayLike  # the steps up to the exit
    x: Numbers  # there


def blank_store(paths: Paths, entries: int, capacity: int, detailed: bool = False) -> Store:
    floats: Function = lambda *shape: jax.ShapeDtypeStruct(shape, float)
    duals = tuple(floats(entries, *[paths.sde.x0.size] * order) for order in (1, 2, 3))
    row = Store(
        Steps(floats(), floats(), floats(*paths.sde.noise_shape), jax.ShapeDtypeStruct((), int)),
        Walk(floats(*paths.sde.x0.shape), (floats(),) * len(paths.payoff.barriers())),
        Errors(floats(), floats(), (floats(entries), duals) if detailed else None),
    )
    return blank(row, capacity)


def _step(paths: Paths, x: Array, step: Steps) -> Step:
    sde = paths.sde
    after = paths.scheme.step(sde, step.t, x, step.dt, sde.correlation.mix(step.dw), None)
    return Path(paths).steps((step.t, step.t + step.dt), x, after)[0]


def _is_outside(paths: Paths, t: Array, x: Array) -> Array:
    return paths.payoff.outside(t, x) if isinstance(paths.payoff, Stopped) else jnp.array(False)


def _forward(paths: Paths, store: Store, count: Array) -> tuple[ArrayLike, ArrayLike, Array, Walk]:
    """The steps taken, and the time and the state, at the first mesh point outside or at t1."""

    def advance(state: PyTree, walk: Walk) -> tuple[PyTree, Walk]:
        n, _, x, survival = state
        step = _step(paths, x, get(store.mesh, n))
        exits: tuple[Array, ...] = ()
        if sides := paths.payoff.barriers():
            gaps: PyTree = [[b.distance(end.t, end.y) for end in step[:2]] for b in sides]
            exits = exit_probabilities(gaps, step.variance * (step.end.t - step.start.t))
        walk = put(walk, n, Walk(x, tuple(survival * chance for chance in exits)))
        return (n + 1, step.end.t, step.end.x, survive(survival, exits) if exits else 1.0), walk

    inside = lambda state: (state[0] < count) & ~_is_outside(paths, *state[1:3])
    (used, t, x, _), walk = loop(inside, advance, (0, 0.0, paths.sde.x0, 1.0), store.walk)
    return used, t, x, walk


def _ending(paths: Paths, slopes: tuple[Slope, ...], t: Array, x: Array) -> tuple[Array, Duals]:
    """The value of a path that ends at (t, x), and its duals there."""
    sde, payoff, flat = paths.sde, paths.payoff, x.ravel()
    if not isinstance(payoff, Stopped):
        g = lambda flat: payoff.finish(sde, (), flat.reshape(x.shape)).ravel()
        return g(flat), derivatives(g, flat, order_of(g, flat))
    exited = payoff.outside(t, x)
    t = jnp.where(exited, before(t), sde.t1)
    g = lambda flat: payoff.value(t, flat.reshape(x.shape)).ravel()
    duals = derivatives(g, flat)
    for boundary, slope in zip(payoff.boundaries, slopes):
        u = functools.partial(cost_to_go(sde, payoff, boundary, slope, t, flat), t)
        by_this = exited & (boundary.distance(t, payoff.monitor(x)) <= 0)
        duals = choose(by_this, derivatives(u, flat), duals)
    return g(flat), duals


def _hitting(paths: Paths, walk: Walk, step: Steps, value: Array) -> Array:
    """What the exits within a step, which the mesh misses, would change in the value."""
    payoff, total = paths.payoff, jnp.zeros_like(value)
    if isinstance(payoff, Stopped):
        taken = _step(paths, walk.x, step)
        for boundary, chance in zip(payoff.boundaries, walk.exits):
            # Dating the exit at both ends of the step catches a g that jumps in between.
            missed = payoff.exit_value(boundary, taken, jnp.array(0.5)).ravel() - value
            total += weigh(chance, missed)
    return total


def _size(entries: Array) -> Array:
    return jnp.abs(entries).max() if len(entries) > 1 else jnp.abs(entries[0])


def sweep(
    paths: Paths, slopes: tuple[Slope, ...], store: Store, count: Array
) -> tuple[Swept, Store]:
    """Sweep the store's mesh of `count` steps, and fill its other buffers up to the exit."""
    used, t, end, walks = _forward(paths, store, count)
    value, duals = _ending(paths, slopes, t, end)
    value = jnp.where(jnp.isfinite(jnp.sum(end)), value, jnp.nan)
    c = lambda step, flat: _step(paths, flat.reshape(end.shape), step).end.x.ravel()
    order = order_of(functools.partial(c, get(store.mesh, 0)), end.ravel())

    def retreat(state: PyTree, errors: Errors) -> tuple[PyTree, Errors]:
        n, duals, error, size = state
        step, walk = get(store.mesh, n), get(walks, n)
        density = error_density(paths.sde, step.t, walk.x.ravel(), duals)
        hitting = _hitting(paths, walk, step, value)
        own = Errors(_size(density), _size(hitting), errors.detail and (density, padded(duals, 3)))
        # A singular coefficient asks for refinement, but says nothing about the error.
        finite = lambda x: jnp.where(jnp.isfinite(x), x, 0)
        error += finite(density) * step.dt**2 + hitting
        size += finite(own.density * step.dt**2 + own.hitting)
        dc = derivatives(functools.partial(c, step), walk.x.ravel(), order)
        return (n - 1, step_back(duals, dc), error, size), put(errors, n, own)

    last = used - 1, padded(duals, order), jnp.zeros_like(value), 0.0
    (_, _, error, size), errors = loop(lambda state: state[0] >= 0, retreat, last, store.errors)
    return Swept(value, error, size, used, end), Store(store.mesh, walks, errors)


def detailed_sweep(
    paths: Paths, slopes: tuple[Slope, ...], mesh: Steps, count: Array, entries: int
) -> tuple[Swept, Store]:
    store = blank_store(paths, entries, len(mesh.t) - 1, detailed=True)
    return sweep(paths, slopes, store._replace(mesh=mesh), count)

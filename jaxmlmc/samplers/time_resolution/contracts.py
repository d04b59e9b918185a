"""What a mesh misses of a payoff's dates, its moving boundaries and its value at an exit."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.equations import clock
from jaxmlmc.equations.sde import SDE
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.time_resolution.grid import BLOCKS, Grid, Slopes, Steps, chord


def crowding(dates: np.ndarray, mesh: Steps, t1: float) -> float:
    """What a mesh misses of dates that are closer together than its steps.

    That is the root of the longest such gap, as a share of t1. The path's move in that time is
    interpolated and lacks its skew, so corrections grow until the steps are as short. That skew is
    about the move's size beside the whole path's.
    """
    dates = np.unique(np.append(dates, 0))
    (left, right), spans = mesh((dates[:-1] + dates[1:]) / 2), np.diff(dates)
    is_within = 1.01 * spans < right - left  # by more than rounding
    return math.sqrt(spans[is_within].max(initial=0) / t1)


def _positions(sde: SDE, payoff: TracedPayoff, times: Array) -> Array:
    """The positions of the moving boundaries, as (rows of `times`, boundaries, points)."""
    moving = (boundary for boundary in payoff.barriers() if boundary.moves)
    return jnp.stack([jax.vmap(jax.vmap(boundary.at))(times) for boundary in moving], axis=1)


def _monitored(sde: SDE, payoff: Payoff, states: Array) -> Array:
    return jax.vmap(jax.vmap(payoff.monitor))(states)


def missed_of_boundaries(grid: Grid, part: int, mesh: Steps) -> float:
    """What a mesh misses of a moving boundary, which each step replaces by its chord.

    That is the area between them, and what lies beyond both ends of a chord, in spreads of the
    monitored scalar. A boundary takes a path's whole value, so this is a share of the payoff's
    size. A mesh has not seen a window between two jumps until its steps fit inside.
    """
    y, times = grid.read(_monitored, grid.states, part), np.stack([grid.times, *mesh(grid.times)])
    centre, spread = y.mean(axis=1), grid.spread(y)
    unit = np.where(spread > 0, spread, np.ptp(centre) or 1.0)
    centre, unit = (np.repeat(array, len(grid.times) // BLOCKS) for array in (centre, unit))
    positions, policy = grid.read(_positions, times, part), POLICY.time_resolution
    now, first, last = np.clip((positions - centre) / unit, -policy.far, policy.far)
    beyond = np.abs(now - np.clip(now, np.minimum(first, last), np.maximum(first, last))).max()
    change = np.minimum(np.abs(np.diff(now)), np.abs(np.diff(positions[0])) / unit[1:])
    leaps = grid.times[1:][(change > policy.jump).any(axis=0)]
    if beyond > 1 or crowding(leaps, mesh, grid.t1):
        return np.inf
    return np.abs(now - chord(times, first, last)).mean(axis=1).sum() + beyond


def missed_by_slopes(grid: Grid, part: int, mesh: Steps, slopes: Slopes) -> list[float]:
    """The share that chords lose of the boundaries' derivative, in each direction."""
    times = np.stack([grid.times, *mesh(grid.times)])
    return [
        np.abs(now - chord(times, first, last)).sum() / (np.abs(now).sum() or np.inf)
        for now, first, last in slopes(_positions, times, part)
    ]


def _approaches(sde: SDE, payoff: TracedPayoff, _: None) -> Array:
    """For each boundary: the start's distance, and the scalar's variance here and over there."""
    t, x = jnp.zeros(()), jnp.asarray(sde.x0)

    def noise(x: Array) -> tuple[Array, Array]:
        gradient = payoff.monitor_gradient(x)
        covariance = sde.covary(sde.b(t, x), gradient)
        return covariance, jnp.sum(gradient * covariance)

    (covariance, variance), y, found = noise(x), payoff.monitor(x), []
    for boundary in payoff.barriers():
        there = x + covariance * (boundary.at(t) - y) / variance
        found.append([boundary.distance(t, y), variance, noise(there)[1]])
    return jnp.array(found)


def missed_of_the_start(grid: Grid, part: int, first_step: float) -> float:
    """What a mesh misses of a volatility that changes between the start and a boundary close by.

    Most paths leave within a time `reach`. Longer steps all freeze the start's volatility, so they
    share an error in the chance of escaping, which is about the root of reach / t1.
    """
    with np.errstate(all="ignore"):
        distance, here, there = grid.read(_approaches, None, part).T
        reach, change = distance**2 / here, np.minimum(np.abs(np.sqrt(there / here) - 1), 1)
        shares = change * (reach / grid.t1) ** 0.25 * np.minimum(first_step / reach, 1)
    return np.nansum(shares[(distance > 0) & (first_step > reach / 4)])


def _exit_values(sde: SDE, payoff: TracedPayoff, times: Array) -> Array:
    g = payoff.traits().exit_value
    assert g is not None
    return jax.vmap(lambda t: g(clock.on(sde.clock, t), jnp.asarray(sde.x0)).ravel())(times)


def early_date(grid: Grid, part: int) -> float:
    """The first date at which an entry of g has made half of all its change.

    An exit is dated anywhere in its step. Only the first step's can crowd into a small part of it.
    """
    policy = POLICY.time_resolution
    powers = np.linspace(-policy.early_halvings, 0, policy.early_times, endpoint=False)
    times = grid.t1 * np.append(0, 2.0**powers)
    values = np.nan_to_num(grid.read(_exit_values, times, part))
    made = np.abs(np.diff(values, axis=0)).cumsum(axis=0)
    return times[1:][(made > made[-1] / 2).any(axis=1)].min(initial=grid.t1)

"""What walls and events do to a step.

Each acts on the *free* step that the scheme has taken, and their effects add up. A wall pushes by
as much as the step's Brownian bridge went beyond it: Lépingle, *Euler scheme for reflected
stochastic differential equations*. An event at a level fires with the chance that the bridge
touches it, and the rest of the step is taken from the new state.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmlmc._backend import mark_shared
from jaxmlmc._support.loops import either
from jaxmlmc._support.types import Scalar
from jaxmlmc.equations.events import Event
from jaxmlmc.equations.mesh import rounding_of
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise import bridge

Sides = tuple[Array, ...]  # for each event at a level: 1 if the path is above it, and -1 if below


class FreeStep(NamedTuple):
    """A step of the scheme, which knows of no wall or event."""

    t: Scalar
    h: Scalar
    dw: Array
    start: Array
    end: Array


class Contact(NamedTuple):
    """A step after its walls and events."""

    end: Array
    sides: Sides
    has_fired: Array


def in_contact(sde: SDE, step: FreeStep, sides: Sides, uniforms: Array) -> Contact:
    """Apply the walls, and the events at levels. The `uniforms` are those of `paths.extremes`."""
    end, has_fired, later_sides = step.end, jnp.array(False), []
    if sde.walls is not None:
        end += _push(sde, step, uniforms[: end.size].reshape(end.shape))
    for n, (event, side) in enumerate(zip(sde.events_at_levels, sides), -len(sides)):
        fires, move, other_side = _firing(sde, event, step, side, uniforms[n])
        end, has_fired = end + jnp.where(fires, move, 0), has_fired | fires
        later_sides.append(jnp.where(fires, other_side, side))
    return Contact(mark_shared(sde.confined(end)), tuple(later_sides), has_fired)


def _push(sde: SDE, step: FreeStep, uniforms: Array) -> Array:
    """Both extremes take one uniform. That errs only if the step can reach both walls."""
    assert sde.walls is not None
    variances, rise = sde.variances(sde.b(step.t, step.start)) * step.h, step.end - step.start
    lowest = bridge.minimum(0 * rise, rise, variances, uniforms)  # from the start
    highest = rise - lowest
    below, above = sde.walls.lower - step.start, sde.walls.upper - step.start
    return jnp.maximum(below - lowest, 0) - jnp.maximum(highest - above, 0)


def side_of(sde: SDE, event: Event, t: Scalar, x: Array) -> Array:
    """The side of its level that a state is on, or else the side to which it drifts."""
    height, rate = event.height(x), jnp.sum(event.normal(x) * sde.a(t, x))
    return jnp.where(jnp.where(jnp.abs(height) > event.rounding(x), height, rate) < 0, -1.0, 1.0)


def _firing(
    sde: SDE, event: Event, step: FreeStep, side: Array, uniform: Array
) -> tuple[Array, Array, Array]:
    """Whether the event fires, how that moves the step's end, and the path's side after it.

    A path that starts on the wrong side has been carried across since its last step, by a jump or
    another event, and fires at once.
    """
    b, normal, rounding = sde.b(step.t, step.start), event.normal(step.start), event.rounding
    _, pull, variance = sde.response(b, normal)
    start, end = side * event.height(step.start), side * event.height(step.end)
    is_leaving = (variance == 0) & (jnp.abs(start) <= rounding(step.start))
    start = jnp.where(is_leaving, rounding(step.start), start)
    fires = uniform <= mark_shared(bridge.crossing(start, end, variance * step.h))

    # The crossing is where the chord meets the level, once its end is mirrored to the far side.
    # A bridge that touches the level and comes back has a detour in its noise at that time.
    share = jnp.where(start > 0, start / (start + jnp.abs(end)), 0)
    detour = -side * 2 * share * jnp.maximum(end, 0) * pull / jnp.where(variance > 0, variance, 1)
    t = step.t + share * step.h
    before = mark_shared(bridge.interpolate(step.start, step.end, share, sde.apply(b, detour)))
    after = event.change(sde.time(t), before)
    drift, diffusion = (f(t, after) - f(t, before) for f in (sde.a, sde.b))
    rest = drift * (1 - share) * step.h + sde.apply(diffusion, (1 - share) * step.dw - detour)

    # Noise brings a path that is left on the level back to it at once, again and again.
    heights = event.height(after), event.height(after) - event.height(before)
    stays = (jnp.abs(heights[0]) <= rounding(after)) | (
        (start > 0) & (jnp.abs(heights[1]) <= rounding(after))
    )
    is_endless = stays & (variance > 0) & (event.checked > 0)
    drifts_down = jnp.sum(event.normal(after) * sde.a(t, after)) < 0
    other_side = jnp.where(jnp.where(stays, drifts_down, heights[0] < 0), -1.0, 1.0)
    return fires, jnp.where(is_endless, jnp.nan, after - before + rest), other_side


def on_its_dates(sde: SDE, start: Scalar, end: Scalar, x: Array) -> tuple[Array, Array]:
    """The state after the events whose dates are in (start, end], and whether there are any."""
    has_fired = jnp.array(False)
    for event in sde.events_on_dates:
        # The point of the mesh that stands for a date may be a rounding before it.
        due = event.elapsed - 2 * rounding_of(event.elapsed, sde.t1)
        is_due = (start < due) & (due <= end)
        date, fires = jnp.sum(jnp.where(is_due, event.times, 0)), jnp.any(is_due)
        changed = lambda x, event=event, date=date: sde.confined(event.change(date, x))
        x, has_fired = either(fires, changed, lambda x: x, x), has_fired | fires
    return x, has_fired

"""A stopped path with no t1, which each level follows up to a horizon twice that of the last.

What a path is paid if it is still inside at the horizon must not matter in the limit. One that is
on its way to never leaving is paid as it stands. Any other may be in a trap that it would leave
only after the longest horizon. So it is paid as if it stayed, or left by one boundary, or by the
other, in turn from level to level. If such paths matter, the corrections then do not fall, and the
run does not converge.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmlmc._backend import mark_shared
from jaxmlmc._support.loops import choose
from jaxmlmc._support.tree import Spec, fields_of
from jaxmlmc._support.types import Scalar
from jaxmlmc._tracing.calls import call_safely
from jaxmlmc.equations.sde import SDE
from jaxmlmc.payoffs.boundaries import weigh
from jaxmlmc.payoffs.protocol import Segment
from jaxmlmc.payoffs.stopped import Exit, Stopped

_LATE = 1e30  # a time that is later than any that g is meant to tell from others
_UNBOUNDED = 1e6  # the growth of g by then, that shows it to have no limit


class Record(NamedTuple):
    """How remote from an exit a path has been, in the first half of its time."""

    distance: Array  # the greatest, from the nearer boundary
    least_variance: Array  # of the monitored scalar, which fades as a path is absorbed
    most_variance: Array


class Stay(NamedTuple):
    """The state of the fold."""

    exit: Exit
    horizon: Array
    is_over: Array  # whether that has been reached
    x: Array  # the latest state inside, up to the horizon
    lived: Array  # the mean time inside so far
    record: Record
    is_escaping: Array  # whether it is now more remote than that


class Endless(Stopped):
    """Its horizon is the t1 of the SDE that `init` gets."""

    first_horizon: Scalar = 1.0

    @classmethod
    def of(cls, stopped: Stopped, first_horizon: Scalar) -> "Endless":
        return cls(**fields_of(stopped)).replace(first_horizon=first_horizon)

    def spec(self) -> Spec:
        return super().spec() | {"kind": "endless"}

    def init(self, sde: SDE, normal: Array) -> Stay:  # type: ignore[override]
        zero, no, x = jnp.zeros(()), jnp.array(False), jnp.asarray(sde.x0)
        exit = super().at_jump(Exit.inside(normal), sde, zero, x)
        record = Record(zero, zero + jnp.inf, zero)
        return Stay(exit, zero + sde.t1, no, x, zero, record, no)

    def update(self, state: Stay, segment: Segment) -> Stay:  # type: ignore[override]
        (t, _, y), step, record = segment.step.start, segment.step, state.record
        distance = jnp.min(jnp.array([boundary.distance(t, y) for boundary in self.boundaries]))
        has_faded = (step.variance <= record.least_variance) & (
            step.variance < record.most_variance
        )
        widened = Record(
            jnp.maximum(record.distance, distance),
            jnp.minimum(record.least_variance, step.variance),
            jnp.maximum(record.most_variance, step.variance),
        )
        exit, middle = mark_shared(super().update(state.exit, segment)), (t + step.end.t) / 2
        later = Stay(
            exit,
            state.horizon,
            step.end.t >= state.horizon - (step.end.t - t) / 2,
            jnp.where(exit.alive != 0, step.end.x, state.x),
            state.lived + state.exit.alive * segment.duration,
            choose(middle < state.horizon / 2, widened, record),
            (distance > record.distance) | has_faded,
        )
        return choose(middle < state.horizon, later, state)

    def at_jump(self, state: Stay, sde: SDE, t: Array, x: Array) -> Stay:  # type: ignore[override]
        exit = super().at_jump(state.exit, sde, t, x)
        later = state._replace(exit=exit, x=jnp.where(exit.alive != 0, x, state.x))
        return choose(t <= state.horizon, later, state)

    def running(self, state: Stay) -> Array:  # type: ignore[override]
        return (state.exit.alive != 0) & ~state.is_over

    def finish(self, sde: SDE, state: Stay, x: Array) -> Array:  # type: ignore[override]
        staying, *leaving = self.outcomes(sde, state.horizon, state.x)
        turn = jnp.rint(jnp.log2(state.horizon / self.first_horizon)) % (1 + len(leaving))
        paid = staying
        for n, value in enumerate(leaving, 1):
            paid = jnp.where((turn == n) & ~state.is_escaping, value, paid)
        # A loop that reverse mode has bounded may stop short, and an indicator would hide a NaN.
        is_whole = state.is_over & jnp.isfinite(jnp.sum(state.x))
        paid = jnp.where(is_whole | (state.exit.alive == 0), paid, jnp.nan)
        return state.exit.collected + weigh(state.exit.alive, paid)

    def outcomes(self, sde: SDE, t: Scalar, x: Array) -> list[Array]:
        """What a path in x at t is paid if it never leaves, and if it leaves by each boundary."""
        # As t grows g tends to its value for no exit, unless it asks whether t is finite.
        never, late = (call_safely(self.g, time, x) for time in (jnp.inf, _LATE))
        asks = jnp.isfinite(never) & (never != late)
        never = call_safely(self.g, jnp.where(jnp.any(asks), jnp.inf, t), x)  # for reverse mode
        staying = jnp.where(asks, never, self.value(t, x))
        covariance = sde.covary(sde.b(t, x), self.monitor_gradient(x))
        edges = (self.project(t, x, boundary, covariance) for boundary in self.boundaries)
        return [staying, *(self.value(t, edge) for edge in edges)]

    def doubt(self, sde: SDE, state: Stay) -> Array:
        """How much the value of a path may yet change after the horizon, for each entry."""
        now, late = (self.outcomes(sde, t, state.x) for t in (state.horizon, _LATE))
        gap = jnp.max(jnp.abs(jnp.stack([*now, *late]) - now[0]), axis=0)
        grows = jnp.abs(late[0]) > _UNBOUNDED * (1 + jnp.abs(now[0]))
        return weigh(state.exit.alive * (grows | ~state.is_escaping), gap)

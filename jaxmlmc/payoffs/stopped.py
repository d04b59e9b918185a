"""Stopped diffusions: section 4.2 of Primožič, *Estimating expected first passage times using
multilevel Monte Carlo algorithm*.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import Function, Scalar
from jaxmlmc._tracing.calls import Call, call_safely, structure_of
from jaxmlmc.equations import clock
from jaxmlmc.equations.clock import Clock
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise import bridge
from jaxmlmc.payoffs.boundaries import Boundary, Bounded, boundaries_of, survive, weigh
from jaxmlmc.payoffs.protocol import Needs, Payoff, Segment, Step, Traits

_NEWTON_STEPS = 3  # onto a curved boundary, from a state that is already within a step of it


def before(t: Array) -> Array:
    """A time just before t, so that g can tell an exit in the last step from none."""
    return t * (1 - 4 * jnp.finfo(t.dtype).eps)


class Exit(NamedTuple):
    """The state of the fold."""

    alive: Array  # the probability of no exit so far
    collected: Array  # the expectation of g over the exits so far
    offset: Array  # this path's exits are dated at 1/2 - offset and 1/2 + offset of their step

    @classmethod
    def inside(cls, normal: Array) -> "Exit":
        return cls(jnp.ones(()), jnp.zeros(()), jax.lax.erf(normal / 2**0.5) / 2)


class Stopped(Bounded):
    g: Function
    method: str
    clock: Clock | None = None

    def needs(self, sde: SDE) -> Needs:
        return Needs(uniform=self.method == "minimum", per_path=())

    def traits(self) -> Traits:
        # Where the state at the exit is not simply the barrier, it is found by comparisons.
        is_unsure = self.moves or self.underlying is not None
        return Traits(
            "exit",
            **self.sides,
            exit_value=self.g,
            weak_order=0.5 if self.method == "simple" else 1.0,
            is_discontinuous=self.method != "probability" or (None if is_unsure else False),
            pays="g",
        )

    def spec(self) -> Spec:
        return super().spec() | {"kind": "stopped", "g": self.g, "method": self.method}

    def value(self, t: Scalar, x: Array) -> Array:
        return call_safely(self.g, clock.on(self.clock, t), x)

    def init(self, sde: SDE, normal: Array) -> Exit:
        return self.at_jump(Exit.inside(normal), sde, jnp.zeros(()), sde.x0)

    def at_jump(self, state: Exit, sde: SDE, t: Array, x: Array) -> Exit:
        leaving = jnp.where(self.outside(t, x), state.alive, 0)
        gain = weigh(leaving, self.value(jnp.minimum(t, before(jnp.asarray(sde.t1))), x))
        return Exit(state.alive - leaving, state.collected + gain, state.offset)

    def update(self, state: Exit, segment: Segment) -> Exit:
        exits, collected = self.exits(segment), state.collected
        for boundary, probability in zip(self.boundaries, exits):
            weight = weigh(state.alive, probability)
            collected += weigh(weight, self.exit_value(boundary, segment.step, state.offset))
        return Exit(survive(state.alive, exits), collected, state.offset)

    def finish(self, sde: SDE, state: Exit, x: Array) -> Array:
        return state.collected + weigh(state.alive, self.value(sde.t1, x))

    def running(self, state: Exit) -> Array:
        return state.alive != 0

    def exits(self, segment: Segment) -> tuple[Array, ...]:
        if self.method == "simple":
            end = segment.step.end
            return tuple((b.distance(end.t, end.y) <= 0).astype(float) for b in self.boundaries)
        exits = super().exits(segment)
        if self.method == "probability":
            return exits
        # The sampled minimum (5) lies beyond a boundary exactly when its uniform is below the
        # crossing probability. In this form it serves two boundaries as well.
        first = segment.uniform <= exits[0]
        second = [~first & (segment.uniform <= exits[0] + p) for p in exits[1:]]
        return tuple(hit.astype(float) for hit in (first, *second))

    def exit_value(self, boundary: Boundary, step: Step, offset: Array) -> Array:
        """g for an exit in this step. It must not depend on the segment, or the sum would break.

        The two dates are uniform over the step and average to the paper's midpoint. A fixed
        date would give a g that jumps in t a bias that no correction between levels reveals.
        """
        middle = (step.start.x + step.end.x) / 2

        def dated(fraction: Array) -> Array:
            t = bridge.interpolate(step.start.t, step.end.t, fraction)
            t = jnp.minimum(t, before(step.end.t))
            x = self.project(t, middle, boundary, step.covariance)
            if boundary.moves:  # one that leaps over a path stops it where it is
                x = jnp.where(boundary.has_leapt(t, step), step.end.x, x)
            return self.value(t, x)

        return (dated(0.5 - offset) + dated(0.5 + offset)) / 2

    def project(self, t: Scalar, x: Array, boundary: Boundary, covariance: Array) -> Array:
        """A state near x that lies on the boundary.

        The first move follows the state's covariance with that scalar, as the conditional mean
        does; any other direction has a bias of order sqrt(h). Newton's method does the rest.
        """
        level = boundary.at(t)
        if self.underlying is None:
            return jnp.broadcast_to(level, x.shape)
        # Aim just outside, so that a g that tests `y <= lower` is not decided by rounding.
        size = jnp.abs(level) + jnp.sum(jnp.abs(self.monitor_gradient(x) * x))
        level -= boundary.sign * 4 * jnp.finfo(x.dtype).eps * size
        for turn in range(1 if structure_of(self.underlying).is_affine(0) else _NEWTON_STEPS):
            gradient, gap = self.monitor_gradient(x), level - self.monitor(x)
            noisy = jnp.sum(gradient * covariance) > 0
            direction = gradient if turn else jnp.where(noisy, covariance, gradient)
            slope = jnp.sum(gradient * direction)
            moved = x + direction * (gap / jnp.where(slope > 0, slope, jnp.inf))
            x = jnp.where(jnp.abs(level - self.monitor(moved)) <= jnp.abs(gap), moved, x)
        return x

    def calls(self, sde: SDE) -> list[Call]:
        return [Call("g", self.g, ((), sde.state()), "g(t, x)")]

    def traced(self, sde: SDE) -> Self:
        return super().traced(sde).replace(clock=sde.clock)


@entry_point
def stopped(
    g: Function,
    *,
    lower: Scalar | Function | None = None,
    upper: Scalar | Function | None = None,
    method: str = "probability",
    underlying: Function | None = None,
) -> Payoff:
    """A function of the time and the state at the first exit, or at t1 if there is none.

    The methods are those of Primožič, section 4.2. The SDE's t1 may be infinite. A path that never
    leaves is then paid the limit of g, and a run whose mean is infinite ends unconverged.

    Args:
        g: `g(t, x)`, of the whole state. After an exit t < t1, and x lies on the boundary unless a
            jump has taken it across. A start on or outside a boundary gives `g(t0, x0)`.
        lower, upper: numbers or functions of t. They may be infinite, and may meet.
        method: "simple" looks at mesh points only (alpha and beta 1/2). "minimum" samples each
            bridge's extreme (alpha 1, beta below 1). "probability" weights each exit by its
            chance (alpha 1; beta about 3/2 under Milstein), and alone is differentiable.
        underlying: maps the state to the monitored scalar. A vector state needs one.

    Returns:
        A payoff whose value has the shape of `g`'s result.

    Raises:
        ValueError: if there is no boundary, or if `lower` is not below `upper`.
    """
    return Stopped(
        boundaries_of(lower, upper),
        checks.function("g", g),
        checks.choice("method", method, ("simple", "minimum", "probability")),
        underlying=checks.optional_function("underlying", underlying),
    )

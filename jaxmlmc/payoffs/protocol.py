"""The fold that every payoff is, and what it sees of the path."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc.sde import SDE
from jaxmlmc.support.checks import Function
from jaxmlmc.support.tree import Node
from jaxmlmc.tracing.calls import call_safely, gradient
from jaxmlmc.tracing.states import is_tree


class Needs(NamedTuple):
    """The random numbers that a payoff wants besides the Brownian increments."""

    normal: bool = False  # one normal per segment
    uniform: bool = False  # one uniform per segment
    per_path: tuple[int, ...] | None = None  # the shape of the normals drawn once for each path


class Point(NamedTuple):
    t: Array
    x: Array  # the state
    y: Array  # the monitored scalar


class Step(NamedTuple):
    """One step of the scheme. Its volatility is frozen at its start."""

    start: Point
    end: Point
    b: Array  # the diffusion
    variance: Array  # of y, per unit time
    covariance: Array  # of x with y, per unit time
    exposure: Array  # of y to each Brownian motion


class Segment(NamedTuple):
    """A Brownian bridge between two points of a step, as long as one fine step.

    On the fine path it is the whole step. The coarse step is cut into as many segments as it
    has fine steps, and each shares its noise with its fine counterpart.
    """

    start: Point
    end: Point
    duration: Array
    variance: Array  # of y over the segment
    step: Step
    fractions: tuple[Any, Any]  # of the step, at the segment's start and end
    walked: Array  # the Brownian increment from the step's start to the segment's start
    normal: Any  # bridge noise, if the payoff needs it
    uniform: Any


class Payoff(Node):
    """A functional of one path: `init`, then `update` on every segment, then `finish`.

    The telescoping sum holds if cutting a step into segments leaves the expectation
    unchanged. `diagnose` tests that. Annotated fields become arguments of the constructor.
    """

    underlying: Function | None = dataclasses.field(default=None, kw_only=True)

    monitors: ClassVar[bool] = True  # whether it reads y, so that a vector state needs `underlying`
    jump_remedy: ClassVar[str | None] = None  # what to use instead, if its samples turn out to jump

    def init(self, sde: SDE, normals: Any) -> Any:
        """The fold's first state. `normals` are those of `needs(sde).per_path`."""
        return ()

    def update(self, state: Any, segment: Segment) -> Any:
        """The state after one more segment."""
        return state

    def finish(self, sde: SDE, state: Any, x: Array) -> Array:
        """The value of the path, which ends at `x`."""
        raise NotImplementedError(f"{type(self).__name__} must define finish(sde, state, x)")

    def monitor(self, x: Array) -> Array:
        """The monitored scalar y."""
        if self.underlying is None:
            return jnp.sum(jax.tree.leaves(x)[0] if is_tree(x) else x)
        return call_safely(self.underlying, x)

    def needs(self, sde: SDE) -> Needs:
        return Needs()

    def running(self, state: Any) -> Any:
        """False once the rest of the path is irrelevant, and so may leave the SDE's domain."""
        return True

    def settled(self, sde: SDE) -> bool:
        """Whether the start alone decides the value."""
        return False

    def weak_order(self) -> float:
        return 1.0

    def monitor_gradient(self, x: Array) -> Array:
        return gradient(self.monitor, x)

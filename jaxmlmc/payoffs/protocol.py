"""The fold that every payoff is, and what it sees of the path."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc.noise.sources import Needs
from jaxmlmc.sde import SDE
from jaxmlmc.support.checks import Call, Function
from jaxmlmc.support.jaxprs import call_safely
from jaxmlmc.support.tree import Node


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
        return jnp.sum(x) if self.underlying is None else call_safely(self.underlying, x)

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

    def calls(self, sde: SDE) -> list[Call]:
        """The user's functions, apart from `underlying`."""
        return []

    def check(self, sde: SDE) -> None:
        """Raise if the payoff does not fit the SDE."""
        if self.underlying is not None:
            call = Call("underlying", self.underlying, (sde.x0.shape,), "underlying(x)")
            if shape := call.shape():
                raise ValueError(f"underlying must return a scalar, got shape {shape}")
        elif self.monitors and sde.x0.size > 1:
            raise ValueError(
                f"the state has shape {sde.x0.shape}, so this payoff needs underlying= to say "
                "which scalar it monitors: jnp.mean for a basket, lambda x: x[0] for one component"
            )
        for call in self.calls(sde):
            call.shape()

    def monitor_gradient(self, x: Array) -> Array:
        return jax.grad(self.monitor)(x)


OF_THE_SCALAR = (
    "where each argument is a number: a value of the monitored scalar, which underlying= picks "
    "from the state"
)
DIGITAL_OR_BRANCHING = (
    "Use payoffs.digital for a threshold on one scalar, or samplers.branching for any set."
)

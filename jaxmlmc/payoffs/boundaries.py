"""The boundaries that barrier options and stopped diffusions share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc import bridge
from jaxmlmc.payoffs.protocol import Payoff, Segment
from jaxmlmc.sde import SDE
from jaxmlmc.support import checks
from jaxmlmc.support.checks import Call
from jaxmlmc.support.jaxprs import call_safely
from jaxmlmc.support.tree import Node


class Boundary(Node):
    position: Any  # a number, or a function of t
    sign: int  # 1 for a lower boundary, -1 for an upper one

    @property
    def name(self) -> str:
        return "lower" if self.sign == 1 else "upper"

    def at(self, t: Any) -> Array:
        return call_safely(self.position, t) if callable(self.position) else self.position

    def distance(self, t: Any, y: Array) -> Array:
        """How far inside y is."""
        return self.sign * (y - self.at(t))

    def distances(self, segment: Segment) -> tuple[Array, Array]:
        """At the segment's two ends. The boundary is linear over the whole step."""
        first, last = self.at(segment.step.start.t), self.at(segment.step.end.t)
        start, end = (bridge.interpolate(first, last, fraction) for fraction in segment.fractions)
        return self.sign * (segment.start.y - start), self.sign * (segment.end.y - end)


def boundaries_of(lower: Any, upper: Any) -> tuple[Boundary, ...]:
    """Check the user's `lower` and `upper`."""
    if lower is None and upper is None:
        raise ValueError("give a boundary: lower, upper or both, as numbers or functions of t")
    boundaries = tuple(
        Boundary(checks.function(name, at) if callable(at) else checks.floats(name, at, 0), sign)
        for name, at, sign in (("lower", lower, 1), ("upper", upper, -1))
        if at is not None
    )
    if len(boundaries) == 2 and not (callable(lower) or callable(upper)):
        _check_order(*(boundary.position for boundary in boundaries))
    return boundaries


def _check_order(lower: Any, upper: Any) -> None:
    if checks.is_traced(lower, upper):
        return
    for low, high in np.broadcast(np.asarray(lower), np.asarray(upper)):
        if not low < high:
            raise ValueError(f"lower must be below upper at all times, got {low:g} >= {high:g}")


def exit_probabilities(distances: list[tuple[Array, Array]], variance: Array) -> tuple[Array, ...]:
    """For each boundary, the probability that a bridge leaves by it."""
    if len(distances) == 1:
        return (bridge.crossing(*distances[0], variance),)
    return bridge.corridor(distances[0], distances[1], variance)


def survive(alive: Array, exits: tuple[Array, ...]) -> Array:
    """The survival weight after a segment. A path that has left may go on to be NaN."""
    return weigh(alive, 1 - exits[0] - sum(exits[1:]))


def weigh(weight: Array, value: Any) -> Array:
    return jnp.where(weight == 0, 0, weight * value)


class Bounded(Payoff):
    """A payoff that watches the monitored scalar for its first exit."""

    boundaries: tuple[Boundary, ...]

    def exits(self, segment: Segment) -> tuple[Array, ...]:
        distances = [boundary.distances(segment) for boundary in self.boundaries]
        return exit_probabilities(distances, segment.variance)

    def outside(self, t: Any, x: Array) -> Array:
        y = self.monitor(x)
        first, *others = (boundary.distance(t, y) <= 0 for boundary in self.boundaries)
        return first | others[0] if others else first

    def settled(self, sde: SDE) -> bool:
        return bool(self.outside(jnp.zeros(()), jnp.asarray(sde.x0)))

    def calls(self, sde: SDE) -> list[Call]:
        return [Call(b.name, b.position, ((),)) for b in self.boundaries if callable(b.position)]

    def check(self, sde: SDE) -> None:
        super().check(sde)
        moving = Bounded.calls(self, sde)
        for call in moving:
            if shape := call.shape():
                raise ValueError(f"{call.name} must return a scalar, got shape {shape}")
        if moving and len(self.boundaries) == 2:
            times = np.linspace(0, 1, 257) * sde.t1
            _check_order(*(jax.vmap(boundary.at)(times) for boundary in self.boundaries))

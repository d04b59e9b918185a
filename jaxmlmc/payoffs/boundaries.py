"""The boundaries that barrier options and stopped diffusions share."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmlmc import bridge, clock
from jaxmlmc.clock import Clock
from jaxmlmc.payoffs.fold import Fold
from jaxmlmc.payoffs.protocol import Segment, Step
from jaxmlmc.sde import SDE
from jaxmlmc.support import checks
from jaxmlmc.support.tree import Node
from jaxmlmc.tracing.calls import Call, call_safely, structure_of
from jaxmlmc.tracing.structure import Structure


class Boundary(Node):
    position: Any  # a number, or a function of t
    sign: int  # 1 for a lower boundary, -1 for an upper one
    clock: Clock | None = None

    @property
    def name(self) -> str:
        return "lower" if self.sign == 1 else "upper"

    @property
    def moves(self) -> bool:
        return callable(self.position)

    def traced(self, sde: SDE) -> "Boundary":
        if not self.moves:
            return self
        position = Call(self.name, self.position, ((),), f"{self.name}(t)").traced()
        if position.shape:
            raise ValueError(f"{self.name} must return a scalar, got shape {position.shape}")
        return self.replace(position=position, clock=sde.clock)

    def given(self, t: Any) -> Array:
        return call_safely(self.position, clock.on(self.clock, t)) if self.moves else self.position

    def at(self, t: Any) -> Array:
        """The position. Infinity becomes the largest whose products with its like are finite."""
        if not self.moves:
            return self.position
        far = jnp.finfo(jnp.result_type(float)).max ** 0.5 / 64
        return jnp.clip(self.given(t), -far, far)

    def distance(self, t: Any, y: Array) -> Array:
        """How far inside y is."""
        return self.sign * (y - self.at(t))

    def distances(self, segment: Segment) -> tuple[Array, Array]:
        """At the segment's two ends. The boundary is linear over the whole step."""
        first, last = self.at(segment.step.start.t), self.at(segment.step.end.t)
        # In this form a very distant end does not round the other away.
        start, end = (
            (1 - f) * first + f * last if self.moves else first for f in segment.fractions
        )
        return self.sign * (segment.start.y - start), self.sign * (segment.end.y - end)

    def has_leapt(self, t: Any, step: Step) -> Array:
        """Whether at t it is further from the path than continuous motion in the step explains."""
        (t0, _, y0), (t1, _, y1) = step.start, step.end
        first, middle, last = map(self.at, (t0, (t0 + t1) / 2, t1))
        pace = jnp.minimum(jnp.abs(middle - first), jnp.abs(last - middle))  # a leap is in one half
        reach = 8 * pace + jnp.abs(y1 - y0) + 3 * jnp.sqrt(step.variance * (t1 - t0))
        return jnp.abs(self.at(t) - (y0 + y1) / 2) > reach


def _position(name: str, at: Any) -> Any:
    if isinstance(at, float | np.floating) and np.isinf(at):
        return Partial(_always, float(at))
    return checks.function(name, at) if callable(at) else checks.floats(name, at, 0)


def _always(position: Any, t: Any) -> Any:
    return position


def boundaries_of(lower: Any, upper: Any) -> tuple[Boundary, ...]:
    """Check the user's `lower` and `upper`."""
    if lower is None and upper is None:
        raise ValueError("give a boundary: lower, upper or both, as numbers or functions of t")
    boundaries = tuple(
        Boundary(_position(name, at), sign)
        for name, at, sign in (("lower", lower, 1), ("upper", upper, -1))
        if at is not None
    )
    if len(boundaries) == 2 and not any(boundary.moves for boundary in boundaries):
        _check_order(*(boundary.position for boundary in boundaries))
    return boundaries


def _check_order(lower: Any, upper: Any) -> None:
    """For positions from t0 on. They may meet later, up to rounding, but not cross."""
    if checks.is_traced(lower, upper):
        return
    lower, upper = np.broadcast_arrays(np.atleast_1d(lower), np.atleast_1d(upper))
    scale = np.nan_to_num(np.maximum(abs(lower), abs(upper)), posinf=0).max()
    wrong = ~(lower <= upper + 1e-6 * scale)
    wrong[0] = not lower[0] < upper[0]
    if wrong.any():
        low, high = lower[wrong][0], upper[wrong][0]
        raise ValueError(
            f"lower must be below upper, got {low:g} >= {high:g}. Moving boundaries may meet, but "
            "not cross: hold them together with jnp.minimum."
        )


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


class Bounded(Fold):
    """A payoff that watches the monitored scalar for its first exit."""

    boundaries: tuple[Boundary, ...]

    @property
    def moves(self) -> bool:
        return any(boundary.moves for boundary in self.boundaries)

    def exits(self, segment: Segment) -> tuple[Array, ...]:
        distances = [boundary.distances(segment) for boundary in self.boundaries]
        return exit_probabilities(distances, segment.variance)

    def outside(self, t: Any, x: Array) -> Array:
        y = self.monitor(x)
        first, *others = (boundary.distance(t, y) <= 0 for boundary in self.boundaries)
        return first | others[0] if others else first

    def settled(self, sde: SDE) -> bool:
        return sde.start is None and bool(self.outside(jnp.zeros(()), jnp.asarray(sde.x0)))

    def remark_on_start(self, sde: SDE) -> str:
        """What to tell a user whose paths start outside, as they do if the sides are mixed up."""
        t, y = jnp.zeros(()), self.monitor(jnp.asarray(sde.x0))
        for boundary in self.boundaries:
            if sde.start is None and boundary.distance(t, y) <= 0:
                return (
                    f"The monitored scalar starts at {y:g}, on or beyond the barrier "
                    f"{boundary.name} = {boundary.given(t):g}, so every path touches it at once."
                )
        return ""

    def functions(self) -> dict[str, Structure]:
        moving = {b.name: structure_of(b.position) for b in self.boundaries if b.moves}
        return super().functions() | moving

    def traced(self, sde: SDE) -> Self:
        boundaries = tuple(boundary.traced(sde) for boundary in self.boundaries)
        payoff = super().traced(sde).replace(boundaries=boundaries)
        if corridor := payoff._moving_corridor(sde):
            _check_order(*corridor)
        return payoff

    def closes(self, sde: SDE) -> bool:
        """Whether the boundaries meet, so that every path leaves."""
        corridor = self._moving_corridor(sde)
        return bool(corridor) and bool(np.any(corridor[0] >= corridor[1]))

    def _moving_corridor(self, sde: SDE) -> list[Array]:
        """The positions of both boundaries at many times, if there are two and one moves."""
        if len(self.boundaries) == 1 or not self.moves:
            return []
        times = np.linspace(0, 1, 257) * sde.t1
        return [jax.vmap(boundary.given)(times) for boundary in self.boundaries]

"""The boundaries that barrier options and stopped diffusions share."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._support import checks
from jaxmlmc._support.tree import Node, Spec
from jaxmlmc._support.types import ArrayLike, PyTree, Scalar
from jaxmlmc._tracing.calls import Call, call_safely, structure_of
from jaxmlmc._tracing.structure import Structure
from jaxmlmc.equations import clock
from jaxmlmc.equations.clock import Clock
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise import bridge
from jaxmlmc.payoffs.protocol import Segment, Step
from jaxmlmc.payoffs.traced import TracedPayoff

_LEAP_PACES, _LEAP_DEVIATIONS = 8, 3  # that continuous motion of a boundary and of a path explains
_CHECKED_TIMES = 257  # at which two moving boundaries are checked not to cross


class Boundary(Node):
    """A lower or an upper barrier for the monitored scalar."""

    position: PyTree  # a number, or a function of t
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
        position = Call(self.name, self.position, ((),), f"{self.name}(t)").traced_scalar()
        return self.replace(position=position, clock=sde.clock)

    def given(self, t: Scalar) -> Array:
        """The position as the user gave it, which may be infinite."""
        return call_safely(self.position, clock.on(self.clock, t)) if self.moves else self.position

    def at(self, t: Scalar) -> Array:
        """The position. Infinity becomes the largest whose products with its like are finite."""
        if not self.moves:
            return self.position
        far = jnp.finfo(jnp.result_type(float)).max ** 0.5 / 64
        return jnp.clip(self.given(t), -far, far)

    def distance(self, t: Scalar, y: Array) -> Array:
        """How far inside y is."""
        return self.sign * (y - self.at(t))

    def distances(self, segment: Segment) -> tuple[Array, Array]:
        """The distances at the segment's two ends. The boundary is linear over the whole step."""
        first, last = self.at(segment.step.start.t), self.at(segment.step.end.t)
        # In this form a very distant end does not round the other away.
        start, end = (
            (1 - f) * first + f * last if self.moves else first for f in segment.fractions
        )
        return self.sign * (segment.start.y - start), self.sign * (segment.end.y - end)

    def has_leapt(self, t: Scalar, step: Step) -> Array:
        """Whether at t it is further from the path than continuous motion in the step explains."""
        (t0, _, y0), (t1, _, y1) = step.start, step.end
        first, middle, last = map(self.at, (t0, (t0 + t1) / 2, t1))
        pace = jnp.minimum(jnp.abs(middle - first), jnp.abs(last - middle))  # a leap is in one half
        reach = (
            _LEAP_PACES * pace
            + jnp.abs(y1 - y0)
            + _LEAP_DEVIATIONS * jnp.sqrt(step.variance * (t1 - t0))
        )
        return jnp.abs(self.at(t) - (y0 + y1) / 2) > reach


def _position(name: str, at: ArrayLike) -> PyTree:
    if isinstance(at, float | np.floating) and np.isinf(at):
        return Partial(_always, float(at))
    return checks.function(name, at) if callable(at) else checks.floats(name, at, 0)


def _always(position: ArrayLike, t: Scalar) -> Scalar:
    return position


def boundaries_of(lower: ArrayLike, upper: ArrayLike) -> tuple[Boundary, ...]:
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


def _check_order(lower: ArrayLike, upper: ArrayLike) -> None:
    """Check positions from t0 on. They may meet later, up to rounding, but not cross."""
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


def weigh(weight: Array, value: Scalar) -> Array:
    """weight * value, which is zero at a zero weight even if the value is NaN."""
    return jnp.where(weight == 0, 0, weight * value)


class Bounded(TracedPayoff):
    """A payoff that watches the monitored scalar for its first exit."""

    boundaries: tuple[Boundary, ...]

    @property
    def moves(self) -> bool:
        return any(boundary.moves for boundary in self.boundaries)

    @property
    def sides(self) -> dict[str, PyTree]:
        """`lower` and `upper`, for the traits."""
        return {boundary.name: boundary.position for boundary in self.boundaries}

    def barriers(self) -> tuple[Boundary, ...]:
        return self.boundaries

    def spec(self) -> Spec:
        return {**self.sides, "underlying": self.underlying}

    def exits(self, segment: Segment) -> tuple[Array, ...]:
        """For each boundary, the probability that the segment leaves by it."""
        distances = [boundary.distances(segment) for boundary in self.boundaries]
        return exit_probabilities(distances, segment.variance)

    def outside(self, t: Scalar, x: Array) -> Array:
        y = self.monitor(x)
        first, *others = (boundary.distance(t, y) <= 0 for boundary in self.boundaries)
        return first | others[0] if others else first

    def settled(self, sde: SDE) -> bool:
        return sde.start is None and bool(self.outside(jnp.zeros(()), jnp.asarray(sde.x0)))

    def functions(self) -> dict[str, Structure]:
        moving = {b.name: structure_of(b.position) for b in self.boundaries if b.moves}
        return super().functions() | moving

    def traced(self, sde: SDE) -> Self:
        return super().traced(sde).with_traced_boundaries(sde)

    def with_traced_boundaries(self, sde: SDE) -> Self:
        payoff = self.replace(boundaries=tuple(x.traced(sde) for x in self.boundaries))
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
        times = np.linspace(0, 1, _CHECKED_TIMES) * sde.t1
        return [jax.vmap(boundary.given)(times) for boundary in self.boundaries]


def remark_on_start(payoff: TracedPayoff, sde: SDE) -> str:
    """What to tell a user whose paths start outside, as they do if the sides are mixed up."""
    t = jnp.zeros(())
    for boundary in payoff.barriers() if sde.start is None else ():
        if boundary.distance(t, y := payoff.monitor(jnp.asarray(sde.x0))) <= 0:
            return (
                f"The monitored scalar starts at {y:g}, on or beyond the barrier "
                f"{boundary.name} = {boundary.given(t):g}, so every path touches it at once."
            )
    return ""

"""Events: changes of the state on given dates, or when a scalar reaches a level."""

from functools import partial
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Node, Spec
from jaxmlmc._support.types import ArrayLike, Function, Numbers, PyTree, Scalar, Shape
from jaxmlmc._tracing.calls import Call, call_safely, gradient
from jaxmlmc._tracing.states import States

if TYPE_CHECKING:
    from jaxmlmc.equations.sde import SDE


class Event(Node):
    """A sudden change of the state, for `SDE(..., events=[...])`. Give `times` or `level`.

    A payoff that looks at the state on an event's date sees it after the change. Events on one date
    happen in the order in which they are listed.

    Args:
        change: `change(t, x)` is the whole state after the event, shaped like `x0`.
        times: the dates of the event, in [t0, t1]. Every mesh holds them, so they cost no accuracy.
        level: the event happens whenever the monitored scalar reaches this, from either side, or
            jumps across it. A crossing inside a step counts, so alpha and beta are both 1.
        underlying: maps the state to that scalar. A vector state needs one.

    Raises:
        ValueError: unless exactly one of `times` and `level` is given, or if a date repeats.

    Example:
        `jm.Event(lambda t, s: s - 2.0, times=[0.25, 0.75])` pays two cash dividends, and
        `jm.Event(lambda t, v: 0.0, level=1.0)` resets a neuron when it fires.
    """

    change: Function
    times: ArrayLike  # as the user counts them, or None
    level: ArrayLike
    underlying: Function | None
    elapsed: ArrayLike = None  # the same times from t0, once it is traced
    # A path on which the event would never stop firing becomes NaN, unless this is 0. It is a
    # number so that finding the cause of a NaN compiles nothing.
    checked: float = 1.0

    @entry_point
    def __init__(
        self,
        change: Function,
        *,
        times: ArrayLike = None,
        level: ArrayLike = None,
        underlying: Function | None = None,
    ) -> None:
        if (times is None) == (level is None):
            raise ValueError("an Event needs either times or level, and not both")
        if times is not None and underlying is not None:
            raise ValueError("underlying goes with level. An Event on given times needs none.")
        self.change, self.checked = checks.function("change", change), 1.0
        self.times = None if times is None else _distinct(times)
        self.level = None if level is None else checks.floats("level", level, 0)
        self.underlying = checks.optional_function("underlying", underlying)

    def spec(self) -> Spec:
        return {name: getattr(self, name) for name in ("change", "times", "level", "underlying")}

    def traced(self, sde: "SDE") -> "Event":
        """The event with its functions traced on the SDE's flat state."""
        state = sde.state()
        returns = partial(state.tree.flat, "change") if isinstance(state, States) else None
        change = Call("change", self.change, ((), state), "change(t, x)", returns).traced()
        if change.shape != sde.x0.shape:
            raise ValueError(
                f"change must return the whole new state, of shape {sde.x0.shape}; got shape "
                f"{change.shape}"
            )
        if self.level is None:
            elapsed = checks.namespace(self.times, sde.t0, sde.t1).clip(self.times, sde.t0, sde.t1)
            return self.replace(change=change, elapsed=elapsed - sde.t0)
        return self.replace(change=change, underlying=self._traced_underlying(state, sde.x0.size))

    def _traced_underlying(self, state: Shape | States, size: int) -> Function | None:
        if self.underlying is None and size > 1:
            raise ValueError(
                f"the state has shape {state}, so an Event at a level needs underlying= to say "
                "which scalar it watches, such as lambda x: x[0]"
            )
        return self.underlying and Call("underlying", self.underlying, (state,)).traced_scalar()

    def height(self, x: Array) -> Array:
        """How far the monitored scalar is above the level."""
        y = jnp.sum(x) if self.underlying is None else call_safely(self.underlying, x)
        return y - self.level

    def normal(self, x: Array) -> Array:
        """The gradient of that height."""
        return gradient(self.height, x)

    def rounding(self, x: Array) -> Scalar:
        """The height that cannot be told from zero in this state."""
        size = jnp.abs(self.level) + jnp.sum(jnp.abs(self.normal(x) * x))
        return 8 * jnp.finfo(x.dtype).eps * size + jnp.finfo(x.dtype).tiny


def _distinct(times: ArrayLike) -> Numbers:
    times = checks.floats("times", times, 1) + np.zeros(1)
    if not checks.is_traced(times) and len(np.unique(times)) < len(times):
        raise ValueError(
            f"the times of an Event must differ, got {times}. List two Events instead."
        )
    return times


def checked_events(events: PyTree) -> tuple[Event, ...]:
    """The user's `events`, which may be just one."""
    listed = tuple(events) if type(events) in (list, tuple) else (events,)
    for event in listed:
        checks.instance("each of events", event, Event, "jaxmlmc.Event")
    return listed

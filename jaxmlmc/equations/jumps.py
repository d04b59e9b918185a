"""The jumps of an SDE."""

from functools import partial

import jax.numpy as jnp
import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Node, Spec
from jaxmlmc._support.types import ArrayLike, Function, Numbers, Scalar
from jaxmlmc._tracing.calls import KEY, Call
from jaxmlmc._tracing.states import States

MAX_JUMPS = 100_000  # expected on one path. Float32 could not tell the times of many more apart.
# Some candidates are rejected even at max_rate, or the derivative in the rate would miss them.
_HEADROOM = 9 / 8
_ROUNDING = 1e-6  # of max_rate, by which a rate computed in float32 may leave its range


class Jumps(Node):
    """Jumps at the times of a Poisson process, for `SDE(..., jumps=)`.

    Args:
        rate: jumps per unit time: a number, or `rate(t, x)` of the state just before.
        size: `size(key, t, x)` is the change of the state, shaped like it or a scalar. Each jump
            has its own key. For several kinds of jump, add their rates and let `size` pick one.
        max_rate: a bound on `rate(t, x)`, which the cost grows with. A rate that a path meets
            above it, or below zero, is an error. `Reactions` needs no bound.

    Raises:
        ValueError: if a rate is negative, or if `rate` is a function and has no `max_rate`.

    Example:
        `jm.Jumps(2.0, lambda key, t, x: jax.random.normal(key))` adds a standard normal to the
        state about twice in each unit of time.
    """

    rate: ArrayLike
    size: Function
    max_rate: ArrayLike  # None if the rate is a number
    allowed: ArrayLike  # the rates that are no error

    @entry_point
    def __init__(self, rate: ArrayLike, size: Function, *, max_rate: ArrayLike = None) -> None:
        self.size, self.max_rate, self.allowed = checks.function("size", size), None, None
        bound = None if max_rate is None else _checked_rate("max_rate", max_rate)
        if not callable(rate):
            self.rate = _checked_rate("rate", rate)
            if bound is not None and not checks.is_traced(rate, bound) and self.rate > bound:
                raise ValueError(f"rate is {rate}, above max_rate = {max_rate}")
            return
        if bound is None:
            raise ValueError(
                "rate is a function, so give max_rate: a bound on rate(t, x). If there is none and "
                "each kind of jump has a fixed size, use jaxmlmc.Reactions."
            )
        if not checks.is_traced(bound):
            checks.positive("max_rate", max_rate)
        self.rate, self.max_rate = checks.function("rate", rate), bound
        self.allowed = bound * np.array([-_ROUNDING, 1 + _ROUNDING])

    def spec(self) -> Spec:
        return {"rate": self.rate, "size": self.size, "max_rate": self.max_rate}

    @property
    def is_thinned(self) -> bool:
        """Whether the rate is a function, so that some candidates for a jump are rejected."""
        return self.max_rate is not None

    @property
    def candidates(self) -> Numbers:
        """The constant rate of the times at which a path may jump."""
        return _HEADROOM * self.max_rate if self.is_thinned else self.rate

    def traced(self, state: tuple[int, ...] | States) -> "Jumps":
        returns = partial(state.tree.flat, "size") if isinstance(state, States) else None
        size = Call("size", self.size, (KEY, (), state), "size(key, t, x)", returns).traced()
        if size.shape not in ((), getattr(state, "shape", state)):
            raise ValueError(f"size must return the shape of x0, {state}; got shape {size.shape}")
        if not self.is_thinned:
            return self.replace(size=size)
        if (rate := Call("rate", self.rate, ((), state), "rate(t, x)").traced()).shape:
            raise ValueError(
                f"rate must return a scalar, got shape {rate.shape}. For several kinds of jump, "
                "add their rates and let size pick one."
            )
        return self.replace(size=size, rate=rate)

    def chance(self, t: Scalar, x: Numbers) -> tuple[ArrayLike, ArrayLike]:
        """The chance that a candidate is a jump, and whether the rate is allowed."""
        rate = self.rate(t, x)
        valid = (self.allowed[0] <= rate) & (rate <= self.allowed[1])
        return jnp.where(valid & (rate >= 0), rate, 0) / self.candidates, valid

    def blame(self, fails: Function) -> None:
        """Raise if the rate is why samples are NaN. `fails(jumps)` repeats them with those."""
        if not self.is_thinned:
            return
        if not fails(self.replace(allowed=np.array([self.allowed[0], np.inf]))):
            raise ValueError(
                f"rate(t, x) rose above max_rate = {float(self.max_rate):g} on a path. Raise "
                "max_rate, or cap the rate with jnp.minimum."
            )
        if not fails(self.replace(allowed=np.array([-np.inf, np.inf]))):
            raise ValueError("rate(t, x) was negative on a path. Guard it with jnp.maximum.")


def _checked_rate(name: str, rate: ArrayLike) -> Numbers:
    rate = checks.floats(name, rate, 0)
    if not checks.is_traced(rate) and rate < 0:
        raise ValueError(f"{name} must not be negative, got {rate}")
    return rate

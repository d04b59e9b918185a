"""A function of the running minimum or maximum."""

import jax.numpy as jnp
from jax import Array

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import Function, PyTree
from jaxmlmc._tracing.calls import Call, call_safely
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise import bridge
from jaxmlmc.payoffs.protocol import Needs, Payoff, Segment, Step, Traits
from jaxmlmc.payoffs.traced import OF_THE_SCALAR, TracedPayoff


class Lookback(TracedPayoff):
    f: Function
    sign: int  # the maximum of y is minus the minimum of -y

    def needs(self, sde: SDE) -> Needs:
        return Needs(uniform=True)

    def init(self, sde: SDE, normals: PyTree) -> Array:
        return jnp.array(jnp.inf, dtype=float)

    def update(self, lowest: Array, segment: Segment) -> Array:
        start, end = self.sign * segment.start.y, self.sign * segment.end.y
        return jnp.minimum(lowest, bridge.minimum(start, end, segment.variance, segment.uniform))

    def closeness(self, sde: SDE, lowest: Array, step: Step) -> Array:
        start, end = (self.sign * point.y - lowest for point in (step.start, step.end))
        return bridge.crossing(start, end, step.variance * (step.end.t - step.start.t))

    def at_jump(self, lowest: Array, sde: SDE, t: Array, x: Array) -> Array:
        return jnp.minimum(lowest, self.sign * self.monitor(x))

    def finish(self, sde: SDE, lowest: Array, x: Array) -> Array:
        extreme = self.sign * lowest
        if self.underlying is None:  # a bridge knows of no wall
            extreme = jnp.sum(sde.confined(extreme))
        return call_safely(self.f, extreme, self.monitor(x))

    def calls(self, sde: SDE) -> list[Call]:
        return [Call("f", self.f, ((), ()), f"f(extreme, final), {OF_THE_SCALAR}")]

    def traits(self) -> Traits:
        remedy = "Use payoffs.barrier for a threshold on the extreme, or payoffs.digital."
        return Traits(exact_on_bridges=self.underlying is None, pays="f", jump_remedy=remedy)

    def spec(self) -> Spec:
        return {"kind": "lookback", "f": self.f, "sign": self.sign, "underlying": self.underlying}


@entry_point
def lookback(f: Function, *, extreme: str = "min", underlying: Function | None = None) -> Payoff:
    """A function of the monitored scalar's continuous minimum or maximum.

    The method is equations (15) and (16) of Giles, Debrabant and Rößler. Under Milstein beta is 2,
    up to a logarithm.

    Args:
        f: `f(extreme, final)`, of two values of the monitored scalar.
        extreme: "min" or "max".
        underlying: maps the state to the monitored scalar. A vector state needs one.

    Returns:
        A payoff whose value has the shape of `f`'s result.

    Raises:
        TypeError: if `f` or `underlying` is no function.
        ValueError: if `extreme` is neither of its choices.
    """
    sign = 1 if checks.choice("extreme", extreme, ("min", "max")) == "min" else -1
    underlying = checks.optional_function("underlying", underlying)
    return Lookback(checks.function("f", f), sign, underlying=underlying)

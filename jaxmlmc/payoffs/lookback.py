"""A function of the running minimum or maximum."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmlmc import bridge
from jaxmlmc.payoffs.fold import OF_THE_SCALAR, Fold
from jaxmlmc.payoffs.protocol import Needs, Payoff, Segment
from jaxmlmc.sde import SDE
from jaxmlmc.support import checks
from jaxmlmc.support.checks import Function
from jaxmlmc.support.settings import lenient
from jaxmlmc.tracing.calls import Call, call_safely


class Lookback(Fold):
    f: Function
    sign: int  # the maximum of y is minus the minimum of -y

    jump_remedy = "Use payoffs.barrier for a threshold on the extreme, or payoffs.digital."

    def needs(self, sde: SDE) -> Needs:
        return Needs(uniform=True)

    def init(self, sde: SDE, normals: Any) -> Array:
        return jnp.array(jnp.inf, dtype=float)

    def update(self, lowest: Array, segment: Segment) -> Array:
        start, end = self.sign * segment.start.y, self.sign * segment.end.y
        return jnp.minimum(lowest, bridge.minimum(start, end, segment.variance, segment.uniform))

    def finish(self, sde: SDE, lowest: Array, x: Array) -> Array:
        return call_safely(self.f, self.sign * lowest, self.monitor(x))

    def calls(self, sde: SDE) -> list[Call]:
        return [Call("f", self.f, ((), ()), f"f(extreme, final), {OF_THE_SCALAR}")]

    def is_exact(self, brownian: bool) -> bool:
        return brownian and self.underlying is None


@lenient
def lookback(f: Function, *, extreme: str = "min", underlying: Function | None = None) -> Payoff:
    """`f(extreme, final)` of the monitored scalar, whose `extreme` is "min" or "max".

    Equations (15) and (16) of Giles, Debrabant and Rößler; beta is 2 under Milstein, up to a
    logarithm.
    """
    sign = 1 if checks.choice("extreme", extreme, ("min", "max")) == "min" else -1
    underlying = checks.optional_function("underlying", underlying)
    return Lookback(checks.function("f", f), sign, underlying=underlying)

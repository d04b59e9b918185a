"""A function of the continuous time average."""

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


class Asian(Fold):
    f: Function

    gains_from_twin = True
    jump_remedy = "Add the integral to the state, and use payoffs.european with samplers.branching."

    def needs(self, sde: SDE) -> Needs:
        return Needs(normal=True)

    def init(self, sde: SDE, normals: Any) -> Array:
        return jnp.zeros(())

    def update(self, integral: Array, segment: Segment) -> Array:
        mean = bridge.mean(segment.start.y, segment.end.y, segment.variance, segment.normal)
        return integral + mean * segment.duration

    def finish(self, sde: SDE, integral: Array, x: Array) -> Array:
        return call_safely(self.f, integral / sde.t1, self.monitor(x))

    def calls(self, sde: SDE) -> list[Call]:
        return [Call("f", self.f, ((), ()), f"f(average, final), {OF_THE_SCALAR}")]

    def is_exact(self, brownian: bool) -> bool:
        return brownian and self.underlying is None


class Trapezoid(Asian):
    """It reads no bridge. That costs a bias of order h, but leaves beta at 2."""

    def needs(self, sde: SDE) -> Needs:
        return Needs()

    def update(self, integral: Array, segment: Segment) -> Array:
        return integral + (segment.step.start.y + segment.step.end.y) / 2 * segment.duration

    def is_exact(self, brownian: bool) -> bool:
        return False


@lenient
def asian(f: Function, *, underlying: Function | None = None) -> Payoff:
    """`f(average, final)` of the monitored scalar, averaged continuously over [t0, t1].

    Section 3.2.4 of Giles, Debrabant and Rößler; beta is 2 under Milstein.
    """
    underlying = checks.optional_function("underlying", underlying)
    return Asian(checks.function("f", f), underlying=underlying)

"""A function of the continuous time average."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import Function, PyTree
from jaxmlmc._tracing.calls import Call, call_safely
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise import bridge
from jaxmlmc.payoffs.protocol import Needs, Payoff, Segment, Traits
from jaxmlmc.payoffs.traced import OF_THE_SCALAR, TracedPayoff


class Asian(TracedPayoff):
    f: Function

    def needs(self, sde: SDE) -> Needs:
        return Needs(normal=True)

    def init(self, sde: SDE, normals: PyTree) -> Array:
        return jnp.zeros(())

    def update(self, integral: Array, segment: Segment) -> Array:
        mean = bridge.mean(segment.start.y, segment.end.y, segment.variance, segment.normal)
        return integral + mean * segment.duration

    def finish(self, sde: SDE, integral: Array, x: Array) -> Array:
        return call_safely(self.f, integral / sde.t1, self.monitor(x))

    def calls(self, sde: SDE) -> list[Call]:
        return [Call("f", self.f, ((), ()), f"f(average, final), {OF_THE_SCALAR}")]

    def traits(self) -> Traits:
        remedy = "Add the integral to the state, and use payoffs.european with samplers.branching."
        return Traits(
            exact_on_bridges=self.underlying is None,
            gains_from_twin=True,
            pays="f",
            jump_remedy=remedy,
        )

    def spec(self) -> Spec:
        return {"kind": "asian", "f": self.f, "underlying": self.underlying}


class Trapezoid(Asian):
    """The average by the trapezoidal rule. That costs a bias of order h, but leaves beta at 2."""

    def needs(self, sde: SDE) -> Needs:
        return Needs()

    def update(self, integral: Array, segment: Segment) -> Array:
        return integral + (segment.step.start.y + segment.step.end.y) / 2 * segment.duration

    def traits(self) -> Traits:
        return dataclasses.replace(super().traits(), exact_on_bridges=False)

    def spec(self) -> Spec:
        return super().spec() | {"kind": "trapezoid"}


@entry_point
def asian(f: Function, *, underlying: Function | None = None) -> Payoff:
    """A function of the monitored scalar's continuous average over [t0, t1].

    The method is that of Giles, Debrabant and Rößler, section 3.2.4. Under Milstein beta is 2.

    Args:
        f: `f(average, final)`, of two values of the monitored scalar.
        underlying: maps the state to the monitored scalar. A vector state needs one.

    Returns:
        A payoff whose value has the shape of `f`'s result.

    Raises:
        TypeError: if `f` or `underlying` is no function.
    """
    underlying = checks.optional_function("underlying", underlying)
    return Asian(checks.function("f", f), underlying=underlying)

"""Continuously monitored barrier options."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmlmc.payoffs.boundaries import Bounded, boundaries_of, survive, weigh
from jaxmlmc.payoffs.fold import OF_THE_SCALAR
from jaxmlmc.payoffs.protocol import Payoff, Segment
from jaxmlmc.sde import SDE
from jaxmlmc.support import checks
from jaxmlmc.support.checks import Function
from jaxmlmc.support.settings import lenient
from jaxmlmc.tracing.calls import Call, call_safely, structure_of


class Barrier(Bounded):
    f: Function
    knock: str

    jump_remedy = "Make f continuous: a call spread in place of a digital, for instance."

    def init(self, sde: SDE, normals: Any) -> Array:
        return jnp.ones(())

    def update(self, alive: Array, segment: Segment) -> Array:
        return survive(alive, self.exits(segment))

    def finish(self, sde: SDE, alive: Array, x: Array) -> Array:
        weight = alive if self.knock == "out" else 1 - alive
        return weigh(weight, call_safely(self.f, self.monitor(x)))

    def running(self, alive: Array) -> Any:
        return alive != 0 if self.knock == "out" else True

    def settled(self, sde: SDE) -> bool:
        touches = super().settled(sde) or self.closes(sde)
        return touches and (self.knock == "out" or not structure_of(self.f).reads(0))

    def calls(self, sde: SDE) -> list[Call]:
        usage = (
            f"f(final), {OF_THE_SCALAR}. To see the whole state, use payoffs.stopped with "
            "g = lambda t, x: (t >= t1) * f(x), which is a knock-out"
        )
        return [Call("f", self.f, ((),), usage)]


@lenient
def barrier(
    f: Function,
    *,
    lower: Any = None,
    upper: Any = None,
    knock: str = "out",
    underlying: Function | None = None,
) -> Payoff:
    """`f(final)` if the monitored scalar never touches a barrier ("out"), or if it does ("in").

    `lower` and `upper` are numbers or functions of t, infinite where there is no barrier. Each
    path is weighted by the probability that its bridges survive: section 3.2.7 of Giles, Debrabant
    and Rößler. Under Milstein beta is 3/2.
    """
    return Barrier(
        boundaries_of(lower, upper),
        checks.function("f", f),
        checks.choice("knock", knock, ("out", "in")),
        underlying=checks.optional_function("underlying", underlying),
    )

"""Continuously monitored barrier options."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc.payoffs.asian import Asian, Trapezoid
from jaxmlmc.payoffs.book import Book
from jaxmlmc.payoffs.boundaries import Bounded, boundaries_of, survive, weigh
from jaxmlmc.payoffs.combined import Combined
from jaxmlmc.payoffs.european import European
from jaxmlmc.payoffs.fold import OF_THE_SCALAR
from jaxmlmc.payoffs.observed import Observed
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
            f"f(final), {OF_THE_SCALAR}. To see the whole state, pass payoffs.european(f) instead"
        )
        return [Call("f", self.f, ((),), usage)]

    def is_exact(self, brownian: bool) -> bool:
        return brownian and self.underlying is None and not self.moves and len(self.boundaries) == 1


class Knocked(Combined):
    """Its members are a barrier that pays 1, and the payoff that this weights."""

    def combine(self, values: Iterator[Array]) -> Any:
        weight, inner = (member.combine(values) for member in self.members)
        return jax.tree.map(lambda value: weigh(weight, value), inner)

    def settled(self, sde: SDE) -> bool:
        weight, inner = self.members
        return weight.settled(sde) and (weight.knock == "out" or inner.settled(sde))


def _off_the_bridges(payoff: Payoff) -> Payoff:
    """The weight reads the bridges. If the payoff did too, cutting a step would correlate them."""
    if isinstance(payoff, Book):
        return payoff.replace(members=tuple(map(_off_the_bridges, payoff.members)))
    if isinstance(payoff, Asian):
        return Trapezoid(payoff.f, underlying=payoff.underlying)
    if isinstance(payoff, European | Observed):
        return payoff.on_mesh_points()
    raise ValueError(
        "barrier can knock payoffs.european, observed or asian, or a book of those; got "
        f"{type(payoff).__name__}. For two barriers on one scalar, give lower and upper together."
    )


@lenient
def barrier(
    f: Function | Payoff,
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

    In place of `f`, a `european`, `observed` or `asian` payoff, or a book of them, is knocked in or
    out. It keeps its own `underlying`. Every mesh then holds its dates.
    """
    if isinstance(f, Payoff):
        weight = barrier(
            jnp.ones_like, lower=lower, upper=upper, knock=knock, underlying=underlying
        )
        return Knocked((weight, _off_the_bridges(f)))
    return Barrier(
        boundaries_of(lower, upper),
        checks.function("f", f),
        checks.choice("knock", knock, ("out", "in")),
        underlying=checks.optional_function("underlying", underlying),
    )

"""Continuously monitored barrier options."""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import Function, PyTree, Scalar
from jaxmlmc._tracing.calls import Call, call_safely, structure_of
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.equations.sde import SDE
from jaxmlmc.payoffs.asian import Asian, Trapezoid
from jaxmlmc.payoffs.book import Book
from jaxmlmc.payoffs.boundaries import Bounded, boundaries_of, survive, weigh
from jaxmlmc.payoffs.combined import Combined
from jaxmlmc.payoffs.protocol import Payoff, Segment, Traits
from jaxmlmc.payoffs.traced import OF_THE_SCALAR, TracedPayoff


class Barrier(Bounded):
    """A knock-out or knock-in. Its state is the chance that no bridge has touched a barrier."""

    f: Function
    knock: str

    def init(self, sde: SDE, normals: PyTree) -> Array:
        return jnp.ones(())

    def update(self, alive: Array, segment: Segment) -> Array:
        return survive(alive, self.exits(segment))

    def at_jump(self, alive: Array, sde: SDE, t: Array, x: Array) -> Array:
        return jnp.where(self.outside(t, x), 0, alive)

    def finish(self, sde: SDE, alive: Array, x: Array) -> Array:
        weight = alive if self.knock == "out" else 1 - alive
        return weigh(weight, call_safely(self.f, self.monitor(x)))

    def running(self, alive: Array) -> bool | Array:
        return alive != 0 if self.knock == "out" else True

    def settled(self, sde: SDE) -> bool:
        touches = super().settled(sde) or self.closes(sde)
        return touches and (self.knock == "out" or not structure_of(self.f).reads(0))

    def calls(self, sde: SDE) -> list[Call]:
        usage = (
            f"f(final), {OF_THE_SCALAR}. To see the whole state, pass payoffs.european(f) instead"
        )
        return [Call("f", self.f, ((),), usage)]

    def traits(self) -> Traits:
        is_plain = self.underlying is None and not self.moves and len(self.boundaries) == 1
        return Traits(
            **self.sides,
            exact_on_bridges=is_plain,
            pays="f",
            may_pay_nothing=True,
            jump_remedy="Make f continuous: a call spread in place of a digital, for instance.",
        )

    def spec(self) -> Spec:
        return super().spec() | {"kind": "barrier", "f": self.f, "knock": self.knock}


class Knocked(Combined):
    """A payoff times a barrier that pays 1. Its members are that barrier and that payoff."""

    def combine(self, values: Iterator[Array]) -> PyTree:
        weight, inner = (member.combine(values) for member in self.members)
        return jax.tree.map(lambda value: weigh(weight, value), inner)

    def settled(self, sde: SDE) -> bool:
        weight, inner = self.members
        assert isinstance(weight, Barrier)
        return weight.settled(sde) and (weight.knock == "out" or inner.settled(sde))

    def traits(self) -> Traits:
        pays = self.members[1].traits().pays
        return dataclasses.replace(super().traits(), pays=pays, may_pay_nothing=True)

    def paying(self, transform: Partial, sde: SDE) -> tuple[TracedPayoff, list[Traced]]:
        inner, traces = self.members[1].paying(transform, sde)
        return self.replace(members=(self.members[0], inner)), traces

    def spec(self) -> Spec:
        return {"kind": "knocked", "barrier": self.members[0], "payoff": self.members[1]}


def _off_the_bridges(payoff: PyTree) -> PyTree:
    """A form of the payoff that looks at mesh points only.

    The weight reads the bridges. If the payoff did too, cutting a step would correlate them.
    """
    if isinstance(payoff, Book):
        return payoff.mapped(_off_the_bridges)
    if isinstance(payoff, Asian):
        return Trapezoid(payoff.f, underlying=payoff.underlying)
    if payoff.traits().reads in ("final", "dates"):
        if isinstance(payoff, TracedPayoff):
            return payoff.on_mesh_points()
        if not payoff.traits().interpolates:
            return payoff
    raise ValueError(
        "barrier can knock payoffs.european, observed or asian, or a book of those; got "
        f"{type(payoff).__name__}. For two barriers on one scalar, give lower and upper together."
    )


@entry_point
def barrier(
    f: Function | Payoff,
    *,
    lower: Scalar | Function | None = None,
    upper: Scalar | Function | None = None,
    knock: str = "out",
    underlying: Function | None = None,
) -> Payoff:
    """A payoff that is knocked out, or in, when the monitored scalar touches a barrier.

    Each path is weighted by the probability that its bridges survive, as in section 3.2.7 of Giles,
    Debrabant and Rößler. Under Milstein beta is 3/2.

    Args:
        f: `f(final)`, of the monitored scalar. Or a payoff: `asian`, one that reads only the final
            state or dates, or a book of those. It keeps its own `underlying`, and every mesh then
            holds its dates.
        lower, upper: numbers or functions of t, infinite where there is no barrier.
        knock: "out" pays if no barrier is touched, and "in" if one is.
        underlying: maps the state to the monitored scalar. A vector state needs one.

    Returns:
        A payoff whose value has the shape of `f`'s.

    Raises:
        ValueError: if there is no barrier, if `lower` is not below `upper`, or if `f` is a payoff
            of another kind.
    """
    if isinstance(f, Payoff):
        weight: PyTree = barrier(
            jnp.ones_like, lower=lower, upper=upper, knock=knock, underlying=underlying
        )
        return Knocked((weight, _off_the_bridges(f)))
    return Barrier(
        boundaries_of(lower, upper),
        checks.function("f", f),
        checks.choice("knock", knock, ("out", "in")),
        underlying=checks.optional_function("underlying", underlying),
    )

"""A payoff as samplers hold it, with the user's functions traced.

Nothing here tells one kind of payoff from another: that is what `Traits` is for. This class adds
the bookkeeping for tracing and for books, which a user's payoff gets by being wrapped in one.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._support import checks
from jaxmlmc._support.tree import fields_of
from jaxmlmc._support.types import Function, Numbers, PyTree, Scalar
from jaxmlmc._tracing.calls import Call, of_floats
from jaxmlmc._tracing.structure import Structure
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise import bridge
from jaxmlmc.noise.sources import Request, Requests
from jaxmlmc.payoffs.protocol import Payoff, Reads, Step

if TYPE_CHECKING:
    from jaxmlmc.payoffs.boundaries import Boundary

OF_THE_SCALAR = (
    "where each argument is a number: a value of the monitored scalar, which underlying= picks "
    "from the state"
)
DIGITAL_OR_BRANCHING = (
    "Use payoffs.digital for a threshold on one scalar, or samplers.branching for any set."
)


class TracedPayoff(Payoff):
    reads_steps: ClassVar[bool] = True  # False if `update` does nothing

    # Tracing.

    def calls(self, sde: SDE) -> list[Call]:
        """The user's functions apart from `underlying`, each under the name of its field."""
        return []

    def traced(self, sde: SDE) -> Self:
        """The payoff with its functions as they are now. It raises if they do not fit the SDE."""
        underlying = traced_underlying(self, sde)
        functions = {call.name: call.traced(may_be_complex=True) for call in self.calls(sde)}
        return self.replace(underlying=underlying, **functions)

    def functions(self) -> dict[str, Structure]:
        """The traces of the user's functions, by name."""
        return {name: f.structure for name, f in fields_of(self).items() if isinstance(f, Traced)}

    def can_jump(self) -> bool:
        """Whether any of those compares, rounds, or makes an integer."""
        return any(function.can_jump for function in self.functions().values())

    def final_function(self) -> Traced | None:
        """The value as a function of the final state, if it is nothing more."""
        return None

    def barriers(self) -> tuple["Boundary", ...]:
        """The traced form of `lower` and `upper` in the traits."""
        return ()

    def closeness(self, sde: SDE, state: PyTree, step: Step) -> Scalar:
        """A hint: roughly the chance that the value turns on the path inside this step."""
        ends = lambda side: (side.distance(point.t, point.y) for point in (step.start, step.end))
        variance, chance = step.variance * (step.end.t - step.start.t), jnp.zeros(())
        for start, end in map(ends, self.barriers()):
            chance += jnp.where(end > 0, bridge.crossing(start, end, variance), 0)
        if self.traits().reads == "last step":
            chance += 2 * step.end.t - step.start.t > sde.t1 + (step.end.t - step.start.t) / 2
        return chance * self.running(state)

    # Books.

    def parts(self) -> list["TracedPayoff"]:
        """The folds that a path carries. Each monitors its own scalar."""
        return [self]

    def with_parts(self, change: Function) -> "TracedPayoff":
        """The same contract, with `change(part)` in place of each part."""
        return change(self)

    def finished(self, folds: tuple[PyTree, ...]) -> tuple[list["TracedPayoff"], list[PyTree]]:
        """The parts that have a value, and their states, from those of all the folds at t1."""
        return self.parts(), list(folds)

    def combine(self, values: Iterator[Array]) -> PyTree:
        """The payoff's value, from the values of its parts."""
        return next(values)

    def unnamed(self) -> "TracedPayoff":
        """The same contract, with numbers in place of any names that its parts have."""
        return self

    # Other forms of the same contract.

    def unsmoothed(self, sde: SDE) -> "TracedPayoff":
        return self

    def on_mesh_points(self) -> "TracedPayoff":
        """The same contract, but with no date interpolated, so that the mesh must hold them all."""
        return self

    def at_mesh_point(self, state: PyTree, t: Array, x: Array) -> PyTree:
        """The fold's state at the end of the mesh's step that holds t, which all paths share."""
        return state

    def paying(self, transform: Partial, sde: SDE) -> tuple["TracedPayoff", list[Traced]]:
        """The contract that pays `transform(value)`, and the traces that bind its numbers."""
        name = self.traits().pays
        assert name is not None
        paid = getattr(self, name)
        composed = Partial(lambda transform, *arguments: transform(paid(*arguments)), transform)
        traced = of_floats(composed, *paid.argument_shapes)
        return self.replace(**{name: traced}), [traced]

    # What the traits of its parts add up to.

    def reads_only(self, *kinds: Reads) -> bool:
        """Whether every part reads the path in one of these ways."""
        return all(part.traits().reads in kinds for part in self.parts())

    def reads_bridges(self) -> bool:
        """Whether any part looks at the path between the ends of its steps."""
        return any(part._reads_bridges() for part in self.parts())

    def _reads_bridges(self) -> bool:
        traits = self.traits()
        return traits.reads not in ("final", "dates") or traits.interpolates

    def mesh_points(self) -> Numbers | None:
        """The times that every mesh must hold, if any."""
        traits = (part.traits() for part in self.parts())
        found = [each.dates for each in traits if each.dates is not None and not each.interpolates]
        return checks.namespace(found).concatenate(found) if found else None

    def is_exact(self, exact_bridges: bool) -> bool:
        """Whether exact steps leave it no bias, given whether the bridges between are exact."""
        return all(
            (traits.reads in ("final", "dates") and not traits.interpolates)
            or (exact_bridges and traits.exact_on_bridges)
            for traits in (part.traits() for part in self.parts())
        )

    def requests(self, sde: SDE) -> Requests:
        """One part's `needs`. They are not coarsened, since the segments of a step share them."""
        needs = self.needs(sde)
        wanted = {
            "normal": needs.normal and Request(),
            "uniform": needs.uniform and Request(uniform=True),
            "payoff": needs.per_path is not None and Request(tuple(needs.per_path), once=True),
        }
        return {name: request for name, request in wanted.items() if request}


def traced_underlying(payoff: Payoff, sde: SDE) -> Traced | None:
    """The payoff's `underlying`, once checked against the SDE's state."""
    if payoff.underlying is None:
        if payoff.monitors and sde.x0.size > 1:
            raise ValueError(
                f"the state has shape {sde.state()}, so this payoff needs underlying= to say "
                "which scalar it monitors: jnp.mean for a basket, lambda x: x[0] for one component"
            )
        return None
    return Call("underlying", payoff.underlying, (sde.state(),)).traced_scalar()

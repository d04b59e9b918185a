"""Payoffs that are made of others."""

from collections.abc import Callable
from typing import Self

from jaxmlmc._tracing.structure import Structure
from jaxmlmc.equations.sde import SDE
from jaxmlmc.payoffs.protocol import Traits
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.payoffs.user import traced


class Combined(TracedPayoff):
    """A payoff that is no fold itself. Paths carry its parts, and it combines their values."""

    members: tuple[TracedPayoff, ...]  # until it is traced, a member may be any `Payoff`

    def mapped(self, change: Callable[[TracedPayoff], TracedPayoff]) -> Self:
        """The same combination of changed members."""
        return self.replace(members=tuple(map(change, self.members)))

    def with_parts(self, change: Callable[[TracedPayoff], TracedPayoff]) -> TracedPayoff:
        return self.mapped(lambda member: member.with_parts(change))

    def parts(self) -> list[TracedPayoff]:
        return [part for member in self.members for part in member.parts()]

    def traced(self, sde: SDE) -> Self:
        return self.mapped(lambda member: traced(member, sde))

    def on_mesh_points(self) -> Self:
        return self.mapped(lambda member: member.on_mesh_points())

    def unsmoothed(self, sde: SDE) -> Self:
        return self.mapped(lambda member: member.unsmoothed(sde))

    def unnamed(self) -> Self:
        return self.mapped(lambda member: member.unnamed())

    def settled(self, sde: SDE) -> bool:
        return all(member.settled(sde) for member in self.members)

    def functions(self) -> dict[str, Structure]:
        found = (part.functions().items() for part in self.parts())
        return {f"{name} of part {n}": f for n, own in enumerate(found) for name, f in own}

    def traits(self) -> Traits:
        """The traits that concern the whole. The rest are asked of each part."""
        jumping = (part for part in self.parts() if part.can_jump())
        return Traits(
            weak_order=min(part.traits().weak_order for part in self.parts()),
            jump_remedy=next(jumping, self.parts()[0]).traits().jump_remedy,
        )

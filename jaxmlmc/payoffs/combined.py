"""Payoffs made of others."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxmlmc.payoffs.fold import Fold
from jaxmlmc.payoffs.own import Own
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.sde import SDE
from jaxmlmc.support import checks
from jaxmlmc.tracing.structure import Structure


def traced(payoff: Payoff, sde: SDE) -> Fold:
    return payoff.traced(sde) if isinstance(payoff, Fold) else Own.of(payoff, sde)


class Combined(Fold):
    """It is no fold itself. Paths carry its parts, and it only combines their values."""

    members: tuple[Any, ...]

    def _mapped(self, change: Callable[[Any], Fold]) -> Self:
        return self.replace(members=tuple(map(change, self.members)))

    def parts(self) -> list[Fold]:
        return [part for member in self.members for part in member.parts()]

    def traced(self, sde: SDE) -> Self:
        return self._mapped(lambda member: traced(member, sde))

    def on_mesh_points(self) -> Self:
        return self._mapped(lambda member: member.on_mesh_points())

    def unsmoothed(self, sde: SDE) -> Self:
        return self._mapped(lambda member: member.unsmoothed(sde))

    def unnamed(self) -> Self:
        return self._mapped(lambda member: member.unnamed())

    def mesh_points(self) -> Any:
        found = [times for part in self.parts() if (times := part.mesh_points()) is not None]
        return (jnp if checks.is_traced(found) else np).concatenate(found) if found else None

    def is_exact(self, brownian: bool) -> bool:
        return all(part.is_exact(brownian) for part in self.parts())

    def follows_path(self) -> bool:
        return any(part.follows_path() for part in self.parts())

    def settled(self, sde: SDE) -> bool:
        return all(member.settled(sde) for member in self.members)

    def weak_order(self) -> float:
        return min(part.weak_order() for part in self.parts())

    def functions(self) -> dict[str, Structure]:
        found = (part.functions().items() for part in self.parts())
        return {f"{name} of part {n}": f for n, own in enumerate(found) for name, f in own}

    @property
    def jump_remedy(self) -> str | None:  # type: ignore[override]
        jumping = (p for p in self.parts() if any(f.can_jump for f in p.functions().values()))
        return next(jumping, self.parts()[0]).jump_remedy

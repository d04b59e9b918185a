"""What samplers ask of a payoff besides the fold, kept apart from the fields of users' own."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

from jax import Array

from jaxmlmc.noise.sources import Draw, Draws
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.sde import SDE
from jaxmlmc.support.tree import fields_of
from jaxmlmc.tracing.calls import Call
from jaxmlmc.tracing.structure import Structure
from jaxmlmc.tracing.traced import Traced

OF_THE_SCALAR = (
    "where each argument is a number: a value of the monitored scalar, which underlying= picks "
    "from the state"
)
DIGITAL_OR_BRANCHING = (
    "Use payoffs.digital for a threshold on one scalar, or samplers.branching for any set."
)


class Fold(Payoff):
    gains_from_twin: ClassVar[bool] = False  # whether the antithetic twin raises its beta

    def parts(self) -> list["Fold"]:
        """The folds that a path carries. Each monitors its own scalar."""
        return [self]

    def combine(self, values: Iterator[Array]) -> Any:
        """The value, from as many as it has parts."""
        return next(values)

    def arrive(self, state: Any, t: Array, x: Array) -> Any:
        """The state at the end of the mesh's step that holds t, which is the same on every path."""
        return state

    def leap(self, state: Any, sde: SDE, t: Array, x: Array) -> Any:
        """The state once the path has jumped to x. The next segment starts there too."""
        return state

    def on_mesh_points(self) -> "Fold":
        """The same contract, but it looks at mesh points only, and needs its dates among them."""
        return self

    def unsmoothed(self, sde: SDE) -> "Fold":
        """The same contract as a `European`, if it is a function of the final state."""
        return self

    def unnamed(self) -> "Fold":
        """The same contract, with numbers in place of any names that its parts have."""
        return self

    def mesh_points(self) -> Any:
        """The times that every mesh must hold, if any."""
        return None

    def is_exact(self, brownian: bool) -> bool:
        """Whether exact steps leave it no bias. Under `brownian` motion, bridges are exact too."""
        return not self.follows_path()

    def stored(self, sde: SDE) -> int:
        """Floats that each path keeps for it, if they are many."""
        return 0

    def calls(self, sde: SDE) -> list[Call]:
        """The user's functions apart from `underlying`, each under the name of its field."""
        return []

    def traced(self, sde: SDE) -> Self:
        """With its functions as they are now. It raises if the payoff does not fit the SDE."""
        underlying = traced_underlying(self, sde)
        return self.replace(underlying=underlying, **{c.name: c.traced() for c in self.calls(sde)})

    def functions(self) -> dict[str, Structure]:
        """Once traced."""
        return {name: f.structure for name, f in fields_of(self).items() if isinstance(f, Traced)}

    def draws(self, sde: SDE) -> Draws:
        """They need no coarsening, since a coarse step is cut into segments that share them."""
        needs = self.needs(sde)
        wanted = {
            "normal": needs.normal and Draw(),
            "uniform": needs.uniform and Draw(uniform=True),
            "payoff": needs.per_path is not None and Draw(tuple(needs.per_path), once=True),
        }
        return {name: draw for name, draw in wanted.items() if draw}

    def follows_path(self) -> bool:
        """False if it reads nothing but the final state."""
        return type(self).update is not Payoff.update


def traced_underlying(payoff: Payoff, sde: SDE) -> Traced | None:
    if payoff.underlying is None:
        if payoff.monitors and sde.x0.size > 1:
            raise ValueError(
                f"the state has shape {sde.state()}, so this payoff needs underlying= to say "
                "which scalar it monitors: jnp.mean for a basket, lambda x: x[0] for one component"
            )
        return None
    underlying = Call("underlying", payoff.underlying, (sde.state(),), "underlying(x)").traced()
    if underlying.shape:
        raise ValueError(f"underlying must return a scalar, got shape {underlying.shape}")
    return underlying

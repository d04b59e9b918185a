"""A function of the final state."""

from typing import Any

from jax import Array

from jaxmlmc.payoffs.fold import DIGITAL_OR_BRANCHING, Fold
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.sde import SDE
from jaxmlmc.support import checks
from jaxmlmc.support.checks import Function
from jaxmlmc.support.settings import lenient
from jaxmlmc.tracing.calls import Call, call_safely, structure_of


class European(Fold):
    f: Function

    monitors, gains_from_twin = False, True
    jump_remedy = DIGITAL_OR_BRANCHING

    def finish(self, sde: SDE, state: Any, x: Array) -> Array:
        return call_safely(self.f, x)

    def settled(self, sde: SDE) -> bool:
        return not structure_of(self.f).reads(0)

    def calls(self, sde: SDE) -> list[Call]:
        return [Call("f", self.f, (sde.state(),), "f(x)")]


@lenient
def european(f: Function) -> Payoff:
    """`f(x)` of the whole state at t1. It may return an array, or booleans.

    For a Lipschitz f, beta is 2 under Milstein and 1 under Euler (Giles, Debrabant and Rößler,
    Theorem 3.13). A jump in f halves both.
    """
    return European(checks.function("f", f))

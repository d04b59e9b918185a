"""A function of the final state."""

from typing import Any

from jax import Array

from jaxmlmc.payoffs.protocol import DIGITAL_OR_BRANCHING, Payoff
from jaxmlmc.sde import SDE
from jaxmlmc.support import checks
from jaxmlmc.support.checks import Call, Function
from jaxmlmc.support.jaxprs import call_safely, reads_first


class European(Payoff):
    f: Function

    monitors = False
    jump_remedy = DIGITAL_OR_BRANCHING

    def finish(self, sde: SDE, state: Any, x: Array) -> Array:
        return call_safely(self.f, x)

    def settled(self, sde: SDE) -> bool:
        return not reads_first(self.f, sde.x0.shape)

    def calls(self, sde: SDE) -> list[Call]:
        return [Call("f", self.f, (sde.x0.shape,), "f(x)")]


def european(f: Function) -> Payoff:
    """`f(x)` of the whole state at t1. It may return an array, or booleans.

    For a Lipschitz f, beta is 2 under Milstein and 1 under Euler (Giles, Debrabant and Rößler,
    Theorem 3.13). A jump in f halves both.
    """
    return European(checks.function("f", f))

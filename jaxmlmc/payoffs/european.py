"""A function of the final state."""

from jax import Array

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import Function, PyTree
from jaxmlmc._tracing.calls import Call, call_safely, structure_of
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.equations.sde import SDE
from jaxmlmc.payoffs.protocol import Payoff, Traits
from jaxmlmc.payoffs.traced import DIGITAL_OR_BRANCHING, TracedPayoff


class European(TracedPayoff):
    f: Function

    monitors = False
    reads_steps = False

    def finish(self, sde: SDE, state: PyTree, x: Array) -> Array:
        return call_safely(self.f, x)

    def settled(self, sde: SDE) -> bool:
        return not structure_of(self.f).reads(0)

    def traits(self) -> Traits:
        return Traits("final", gains_from_twin=True, pays="f", jump_remedy=DIGITAL_OR_BRANCHING)

    def final_function(self) -> Traced:
        assert isinstance(self.f, Traced)
        return self.f

    def spec(self) -> Spec:
        return {"kind": "european", "f": self.f}

    def calls(self, sde: SDE) -> list[Call]:
        return [Call("f", self.f, (sde.state(),), "f(x)")]


@entry_point
def european(f: Function) -> Payoff:
    """A function of the whole state at t1.

    For a Lipschitz f, beta is 2 under Milstein and 1 under Euler (Giles, Debrabant and Rößler,
    Theorem 3.13). A jump in f halves both.

    Args:
        f: `f(x)`. It may return a number, an array or booleans.

    Returns:
        A payoff whose value has the shape of that result.

    Raises:
        TypeError: if `f` is no function. A sampler checks the rest when it traces it.

    Example:
        `european(lambda s: jnp.maximum(s - 100, 0))` is a call.
    """
    return European(checks.function("f", f))

"""The checks that all path samplers make before anything compiles."""

from typing import Any

from jaxmlmc import schemes
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.samplers.stepping import MAX_STEPS, Paths
from jaxmlmc.sde import SDE
from jaxmlmc.support import checks
from jaxmlmc.support.checks import Call, Function
from jaxmlmc.support.compiling import unseen


def checked_paths(
    sde: SDE, payoff: Payoff, scheme: Function | str, steps: int, antithetic: bool
) -> dict[str, Any]:
    """The fields of `Paths`."""
    checks.instance("sde", sde, SDE, "jaxmlmc.SDE or jaxmlmc.models")
    checks.instance("payoff", payoff, Payoff, "jaxmlmc.payoffs, such as european(f)")
    if isinstance(scheme, str):
        scheme = getattr(schemes, checks.choice("scheme", scheme, schemes.__all__))
    paths = Paths(
        unseen(sde),
        unseen(payoff),
        checks.function("scheme", scheme),
        checks.integer("steps", steps, 1, MAX_STEPS),
        checks.choice("antithetic", antithetic, (False, True)),
        shape=(),
    )
    paths.payoff.check(paths.sde)
    for call in paths.extension_calls():
        if (shape := call.shape()) != sde.x0.shape and call.name == "scheme":
            raise ValueError(f"scheme must return the shape of x0, {sde.x0.shape}; got {shape}")
    value = Call("payoff", lambda: paths.value(paths.blank_walker()), ())
    return vars(paths) | {"shape": value.shape()}

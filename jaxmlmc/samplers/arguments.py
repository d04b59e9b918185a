"""What all path samplers do when they are made: check the arguments, and trace the functions."""

from typing import Any

from jaxmlmc.mesh import MAX_STEPS, checked_times, mesh_through
from jaxmlmc.payoffs.fold import Fold
from jaxmlmc.payoffs.own import Own
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.samplers.scheme import scheme_of
from jaxmlmc.samplers.stepping import Paths
from jaxmlmc.sde import SDE
from jaxmlmc.support import checks


def checked_paths(
    sde: SDE,
    payoff: Payoff,
    scheme: Any,
    steps: int,
    antithetic: bool,
    *,
    refinement: int = 2,
    mesh: Any = None,
) -> Paths:
    checks.instance("sde", sde, SDE, "jaxmlmc.SDE or jaxmlmc.models")
    checks.instance("payoff", payoff, Payoff, "jaxmlmc.payoffs, such as european(f)")
    steps = checks.integer("steps", steps, 1, MAX_STEPS)
    times = None if mesh is None else checked_times("mesh", mesh, sde.t1)
    sde = sde.traced()
    paths = Paths(
        sde,
        payoff.traced(sde) if isinstance(payoff, Fold) else Own.of(payoff, sde),
        scheme_of(scheme, sde, refinement),
        mesh_through(sde.t1, steps, sde.breaks, times),
        checks.choice("antithetic", antithetic, (False, True)),
    )
    if paths.scheme.shapes_bridges() and paths.payoff.follows_path():
        raise ValueError(
            "this scheme's coarsen reads the Brownian increments, so the path inside a step is no "
            "plain bridge and the levels would not add up. Use it with payoffs.european."
        )
    return paths

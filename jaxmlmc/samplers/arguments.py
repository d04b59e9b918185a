"""What all path samplers do when they are made: check the arguments, and trace the functions."""

from typing import Any

import jax.numpy as jnp

from jaxmlmc.mesh import MAX_STEPS, holds, mesh_through, rounding_of
from jaxmlmc.payoffs.combined import traced
from jaxmlmc.payoffs.fold import Fold
from jaxmlmc.payoffs.observed import Observed
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.samplers.jumping import JumpAdapted
from jaxmlmc.samplers.scheme import scheme_of
from jaxmlmc.samplers.stepping import Paths
from jaxmlmc.sde import SDE
from jaxmlmc.steps.linear import in_standard_form
from jaxmlmc.support import checks


def traced_problem(sde: SDE, payoff: Payoff) -> tuple[SDE, Fold]:
    checks.instance("sde", sde, SDE, "jaxmlmc.SDE or jaxmlmc.models")
    checks.instance("payoff", payoff, Payoff, "jaxmlmc.payoffs, such as european(f)")
    sde = sde.traced()
    return sde, traced(payoff, sde)


def _ending_with(sde: SDE, payoff: Fold) -> SDE:
    """If only dates are read and the last is at t1, the paths end at that date and move with it.

    The two are one point of the mesh, so only one can take the derivative. It is the date.
    """
    parts = payoff.parts()
    dates = [part.times for part in parts if isinstance(part, Observed)]
    if len(dates) < len(parts) or not checks.is_traced(dates, sde.t1):
        return sde
    joined = jnp.concatenate(dates)
    last = joined[jnp.argmax(joined)]  # of equal dates, `max` would share the derivative out
    return sde.replace(t1=jnp.where(last >= sde.t1 - rounding_of(last, sde.t1), last, sde.t1))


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
    sde, fold = traced_problem(sde, payoff)
    sde = in_standard_form(sde) if scheme == "exact" else sde
    steps = checks.integer("steps", steps, 1, MAX_STEPS)
    times = None if mesh is None else sde.elapsed("mesh", mesh)
    fold = fold if sde.jumps is None else fold.on_mesh_points()  # no bridge spans a jump
    sde = _ending_with(sde, fold)
    first = mesh_through(sde.t1, steps, sde.breaks, fold.mesh_points(), times)
    if isinstance(fold, Observed) and (mesh is not None or scheme == "exact"):
        fold = fold.on_mesh_points() if holds(first, fold.times, sde.t1) else fold
    twins = checks.choice("antithetic", antithetic, (False, True))
    kind = Paths if sde.jumps is None else JumpAdapted
    paths = kind(sde, fold, scheme_of(scheme, sde, refinement), first, twins)
    if paths.scheme.shapes_bridges() and paths.payoff.follows_path():
        raise ValueError(
            "this scheme's coarsen reads the Brownian increments, so the path inside a step is no "
            "plain bridge and the levels would not add up. Use it with payoffs.european."
        )
    return paths

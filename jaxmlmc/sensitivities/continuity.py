"""Whether a sample of paths is continuous in the parameters, from the traces alone.

`marked` is the same `Paths` with True in place of each number that the parameters reach.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc._backend.compiling import fresh_views
from jaxmlmc._support.checks import is_traced
from jaxmlmc._support.tree import fields_of
from jaxmlmc._support.types import PyTree
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc._tracing.roughness import Roughness, roughness_of
from jaxmlmc.paths.problem import Paths
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.schemes.averaged import Averaged

KINKED, UNSURE = Roughness.KINKED, Roughness.UNSURE


def any_moves(marked: PyTree) -> bool:
    """Whether the parameters reach any of these numbers."""
    return any(jax.tree.leaves(marked))


def reads_moving_times(marked: Paths) -> bool:
    """Whether the steps read the coefficients at times that move. An integral is continuous."""
    return any_moves(marked.mesh) and not isinstance(marked.scheme, Averaged)


def roughness(paths: Paths, marked: Paths) -> Roughness:
    """The worst that the traces show. It is at least KINKED, since our own steps have kinks."""
    found = [KINKED, *_of_the_steps(paths, marked), *of_the_start_and_jumps(marked)]
    time = any_moves(marked.mesh)
    for part, marks in zip(paths.payoff.parts(), marked.payoff.parts()):
        found += _of_a_part(part, marks, time, _always_spreads(paths, part))
    return max(found)


def of_the_problem(paths: Paths, marked: Paths) -> Roughness:
    """The same for the SDE and the payoff alone, whose numbers may be traced.

    It leaves out the small jumps of a scheme, and those where a root in the diffusion vanishes.
    """
    sde, time = marked.sde, any_moves(marked.mesh)
    sizes = sde.jumps and sde.jumps.size  # their rate moves no state
    state = time or any_moves((sde.replace(jumps=None), sizes, marked.scheme))
    coefficients = sde.drift, sde.diffusion
    found = [min(roughness_of(f, reads_moving_times(marked), state), UNSURE) for f in coefficients]
    found += of_the_start_and_jumps(marked) if state else []
    has_a_root = structure_of(paths.sde.diffusion).has_a_root
    for part, marks in zip(paths.payoff.parts(), marked.payoff.parts()):
        others = {name: x for name, x in fields_of(marks).items() if name != "f"}
        if state or any_moves(others):
            found += _of_a_part(part, marks, time, has_a_root or _always_spreads(paths, part))
        else:
            found.append(roughness_of(fields_of(marks).get("f"), False))
    return max(found)


def _of_the_steps(paths: Paths, marked: Paths) -> Iterator[Roughness]:
    """A step that uses a coefficient's slope jumps at its kinks, and at the zeros of its roots."""
    traits, sde, time = paths.scheme.traits(paths.sde), marked.sde, reads_moving_times(marked)
    if traits.is_smooth:
        return
    drift, diffusion = (roughness_of(f, time, True) for f in (sde.drift, sde.diffusion))
    yield min(max(drift, diffusion), UNSURE)
    yield from (min(roughness_of(f, time, True), UNSURE) for f in fields_of(marked.scheme).values())
    if traits.reads_slope and (diffusion or structure_of(sde.diffusion).has_a_root):
        yield UNSURE
    if traits.stabiliser and drift:
        yield UNSURE


def of_the_start_and_jumps(marked: Paths) -> Iterator[Roughness]:
    """A rate acts through a likelihood ratio, so only its own roughness counts."""
    sde, time = marked.sde, any_moves(marked.mesh)
    yield roughness_of(sde.start, False)
    if sde.jumps is not None:
        yield min(roughness_of(sde.jumps.size, False, time, True), UNSURE)
        yield min(roughness_of(sde.jumps.rate, time, True), UNSURE)
    for event in sde.events_on_dates:
        yield min(roughness_of(event.change, any_moves(event.times), True), UNSURE)
    if (sde.reactions or sde.events_at_levels) and (time or any_moves(sde)):
        yield Roughness.BROKEN  # a path gains or loses a whole firing


def _of_a_part(
    part: TracedPayoff, marked: TracedPayoff, time: bool, spreads: bool
) -> Iterator[Roughness]:
    traits = part.traits()
    for name, function in fields_of(marked).items():
        found = roughness_of(function, time if name == "g" else True, True)
        if name == "underlying" and found:  # its gradient sets the bridges' variance
            found = UNSURE
        yield found if name == "f" else min(found, UNSURE)
    yield from (min(roughness_of(x.position, time), UNSURE) for x in marked.barriers())
    if traits.is_discontinuous is None or not spreads:
        yield UNSURE
    if traits.is_discontinuous:
        yield Roughness.BROKEN


def _always_spreads(paths: Paths, part: TracedPayoff) -> bool:
    """True if the monitored scalar surely has noise, without which no bridge smooths anything."""
    sde, diffusion = fresh_views(paths.sde), structure_of(paths.sde.diffusion)
    if not (part.barriers() or part.traits().reads == "last step"):
        return True  # nothing is smoothed, so it does not matter
    if diffusion.reads(0) or diffusion.has_a_root:
        return False
    if part.underlying is not None and sde.structure != "elementwise":
        return False
    if is_traced(b := sde.b(jnp.zeros(()), jnp.asarray(sde.x0))):
        return b.size == 1  # which is zero only in a problem with no noise at all
    return bool(np.all(b))

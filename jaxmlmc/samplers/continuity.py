"""Whether a sample of paths is continuous in the parameters, from the traces alone.

`marked` is the same `Paths` with True in place of each number that the parameters reach.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.payoffs.boundaries import Bounded
from jaxmlmc.payoffs.digital import Digital
from jaxmlmc.payoffs.fold import Fold
from jaxmlmc.payoffs.stopped import Stopped
from jaxmlmc.samplers.scheme import Named, Special
from jaxmlmc.samplers.stepping import Paths
from jaxmlmc.support.compiling import unseen
from jaxmlmc.support.tree import fields_of
from jaxmlmc.tracing.calls import structure_of
from jaxmlmc.tracing.roughness import Roughness, roughness_of

KINKED, UNSURE = Roughness.KINKED, Roughness.UNSURE


def any_moves(marked: Any) -> bool:
    return any(jax.tree.leaves(marked))


def has_a_root(function: Any) -> bool:
    return any(operation in structure_of(function).names for operation in ("sqrt", "rsqrt", "pow"))


def _of_the_steps(marked: Paths) -> Iterator[Roughness]:
    """A step that uses a coefficient's slope jumps at its kinks, and at the zeros of its roots."""
    scheme, sde, time = marked.scheme, marked.sde, any_moves(marked.mesh)
    if isinstance(scheme, Special) and scheme.is_quadratic:
        return
    drift, diffusion = (roughness_of(f, time, True) for f in (sde.drift, sde.diffusion))
    yield min(max(drift, diffusion), UNSURE)
    if not isinstance(scheme, Named | Special):
        yield from (min(roughness_of(f, time, True), UNSURE) for f in fields_of(scheme).values())
    elif diffusion or has_a_root(sde.diffusion) or (drift and scheme.stabiliser()):
        yield UNSURE


def _always_spreads(paths: Paths, part: Fold) -> bool:
    """True if the monitored scalar surely has noise, without which no bridge smooths anything."""
    sde = unseen(paths.sde)
    if structure_of(sde.diffusion).reads(0) or has_a_root(sde.diffusion):
        return False
    mixed = part.underlying is not None and sde.structure != "elementwise"
    return not mixed and bool(np.all(sde.b(jnp.zeros(()), jnp.asarray(sde.x0))))


def _of_a_part(paths: Paths, part: Fold, marked: Fold, time: bool) -> Iterator[Roughness]:
    for name, function in fields_of(marked).items():
        found = roughness_of(function, time if name == "g" else True, True)
        if name == "underlying" and found:  # its gradient sets the bridges' variance
            found = UNSURE
        yield found if name == "f" else min(found, UNSURE)
    if isinstance(part, Bounded | Digital) and not _always_spreads(paths, part):
        yield UNSURE
    if isinstance(marked, Bounded):
        yield from (min(roughness_of(b.position, time), UNSURE) for b in marked.boundaries)
    if isinstance(part, Stopped) and (part.moves or part.underlying is not None):
        yield UNSURE  # the state at the exit is found by comparisons
    if isinstance(part, Stopped) and part.method != "probability":
        yield Roughness.BROKEN


def of_the_start_and_jumps(marked: Paths) -> Iterator[Roughness]:
    """A rate acts through a likelihood ratio, so only its own roughness counts."""
    sde, time = marked.sde, any_moves(marked.mesh)
    yield roughness_of(sde.start, False)
    if sde.jumps is not None:
        yield min(roughness_of(sde.jumps.size, False, time, True), UNSURE)
        yield min(roughness_of(sde.jumps.rate, time, True), UNSURE)


def roughness(paths: Paths, marked: Paths) -> Roughness:
    """Never below KINKED, since our own steps and folds have kinks."""
    found = [KINKED, *_of_the_steps(marked), *of_the_start_and_jumps(marked)]
    time = any_moves(marked.mesh)
    for part, marks in zip(paths.payoff.parts(), marked.payoff.parts()):
        found += _of_a_part(paths, part, marks, time)
    return max(found)

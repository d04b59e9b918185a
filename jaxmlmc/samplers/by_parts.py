"""Which paths can be integrated by parts, and in which way."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.mesh import SAME, mesh_through
from jaxmlmc.payoffs.barrier import Barrier
from jaxmlmc.payoffs.digital import Digital
from jaxmlmc.payoffs.european import European
from jaxmlmc.payoffs.observed import Observed
from jaxmlmc.samplers import mixing
from jaxmlmc.samplers.continuity import any_moves, of_the_start_and_jumps
from jaxmlmc.samplers.holding import Held, HeldThroughout
from jaxmlmc.samplers.scheme import Named, Special, scheme_of
from jaxmlmc.samplers.stepping import Paths
from jaxmlmc.samplers.tilting import Tilted
from jaxmlmc.samplers.uniform import Uniform
from jaxmlmc.steps import linear
from jaxmlmc.support.compiling import tuned, unseen
from jaxmlmc.tracing import roughness as traces
from jaxmlmc.tracing.roughness import Roughness, roughness_of

_FEWEST_STEPS = 4  # on fewer, the final state of Milstein's scheme can turn back as W(t1) grows
_PILOT_PATHS, _PILOT_SPREAD = 2048, 1.4
_LEAST_EIGENVALUE = 0.02  # of the correlation


def _is_mixed(paths: Paths) -> bool:
    return isinstance(paths.payoff.parts()[0], mixing.Mixed)


def _has_exact_steps(paths: Paths) -> bool:
    """Whether exact steps to the dates would do, whatever the scheme that was given."""
    sde, dated = paths.sde, all(isinstance(x, European | Observed) for x in paths.payoff.parts())
    return dated and linear.law_of(sde) in ("brownian", "lognormal") and linear.is_autonomous(sde)


def held(plain: Uniform, order: int) -> Uniform:
    """A sampler of the same value, whose derivatives up to `order` are by parts.

    All orders, 0 included, have the same levels.
    """
    paths, first = _held_paths(plain.paths, order, plain.refinement, plain.first or 0)
    return plain.replace(paths=paths, first=first)


def _held_paths(paths: Paths, order: int, refinement: int, first: int) -> tuple[Paths, int]:
    """The paths, which for order 0 are plain, and the first level to use."""
    sde, payoff, scheme, mesh = paths.sde, paths.payoff, paths.scheme, paths.mesh
    kind: Any = Held
    if _is_mixed(paths):
        return paths.replace(
            payoff=mixing.mixed(payoff, mixing.HeldMixed) if order else payoff
        ), first
    if _has_exact_steps(paths):
        payoff, scheme = payoff.on_mesh_points(), scheme_of("exact", sde, refinement)
        mesh, kind, first = mesh_through(sde.t1, 1, payoff.mesh_points()), HeldThroughout, 0
    while kind is Held and mesh.steps * refinement**first < _FEWEST_STEPS:
        first += 1
    if not order:
        return Paths(sde, payoff, scheme, mesh, False), first
    return kind(sde, payoff.unsmoothed(sde), scheme, mesh, False, order), first


def is_held(paths: Paths) -> bool:
    return (
        isinstance(paths, Held | HeldThroughout)
        or type(paths.payoff.parts()[0]) is mixing.HeldMixed
    )


def roughness(marked: Any) -> Roughness:
    """Of held paths: only what does not act through the state still counts."""
    time, sde = any_moves(marked.mesh), marked.sde
    found = [roughness_of(f, time, False) for f in (sde.drift, sde.diffusion)]
    found += of_the_start_and_jumps(marked)
    for part in marked.payoff.parts():
        found.append(roughness_of(part.f, False))
        if isinstance(part, Barrier):  # its weight's second derivative has a very heavy tail
            moves = any_moves((part.boundaries, part.underlying))
            found.append(Roughness.UNSURE if moves else Roughness.KINKED)
    return max(found)


def _can_be_held(part: Any, exact: bool, t1: float) -> bool:
    if isinstance(part, Barrier):
        underlying: Any = part.underlying
        smooth = underlying is None or not traces.Flow(underlying, [True]).roughness
        return smooth and len(part.boundaries) == 1 and not part.moves
    if isinstance(part, Observed):  # no noise can hold the start
        return exact and part.times.min() > SAME * t1
    return isinstance(part, European | Digital)


def _keeps_components_apart(paths: Any) -> bool:
    sde, scheme = paths.sde, paths.scheme
    if not isinstance(scheme, Named | Special) or scheme.name in ("cir", "heston", "harmonic"):
        return False
    joined = scheme.name == "tamed" or (
        scheme.name == "reverting" and not sde.correlation.is_identity
    )
    apart = sde.structure == "elementwise" and sde.drift.structure.is_elementwise(1)
    return not sde.x0.shape or (apart and not joined)


def can_hold(plain: Uniform | None) -> bool:
    """Whether `held` may be used."""
    if plain is None or isinstance(plain, Tilted):
        return False
    paths: Any = plain.paths
    sde, parts, exact = unseen(paths.sde), paths.payoff.parts(), _has_exact_steps(paths)
    if _is_mixed(paths):
        of_the_price = all(traces.reads_only_the_first_entry(part.f) for part in parts)
        return of_the_price and mixing.has_free_noise(sde)
    if sde.jumps is not None or sde.driven is not None:
        return False
    if not (all(_can_be_held(x, exact, sde.t1) for x in parts) and _keeps_components_apart(paths)):
        return False
    matrix = np.array([sde.correlation.times(unit) for unit in np.eye(sde.x0.size)])
    if np.linalg.eigvalsh(matrix)[0] < _LEAST_EIGENVALUE:
        return False
    if exact:
        return bool(np.all(sde.b(0.0, jnp.asarray(sde.x0))))
    guarded = all(traces.has_only_guards(f, 1) for f in (sde.drift, sde.diffusion))
    return guarded and bool(tuned(_is_regular)(unseen(paths)))


def _is_regular(paths: Any) -> Array:
    """On wild pilot paths, no guard of a coefficient comes into play and y moves with W(t1)."""
    sde, split = paths.sde, math.ceil(_FEWEST_STEPS / paths.mesh.steps)
    steps, length = paths.mesh.steps * split, paths.mesh.lengths(split)
    sides = lambda t, x: [s for f in (sde.drift, sde.diffusion) for s in traces.guards(f, 1, t, x)]

    def end(push: Array, key: Array) -> tuple[Array, Array]:
        def step(x: Array, n: Any) -> tuple[Array, Array]:
            t, h = paths.mesh.time(n, split), length(n)
            normals = jax.random.normal(jax.random.fold_in(key, n), x.shape)
            dw = _PILOT_SPREAD * jnp.sqrt(h) * sde.correlation.mix(normals) + push * h
            after = paths.scheme.step(sde, t, x, h, dw, {})
            same = (jnp.all(a == b) for a, b in zip(sides(t, x), sides(t, after)))
            return after, jnp.all(jnp.array([True, *same]))

        return jax.lax.scan(step, sde.one_start(jax.random.fold_in(key, steps)), np.arange(steps))

    still, keys = jnp.zeros(sde.x0.shape), jax.random.split(jax.random.key(0), _PILOT_PATHS)
    one = lambda key: jax.jvp(lambda push: end(push, key), (still,), (still + 1,), has_aux=True)
    _, slopes, unguarded = jax.vmap(one)(keys)
    return jnp.all(unguarded) & jnp.all(slopes * slopes[0] > 0)

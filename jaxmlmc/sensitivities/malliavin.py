"""Which paths can carry Malliavin weights, and which of their states those weights hold."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import fresh_views, tuned_jit
from jaxmlmc._support import checks
from jaxmlmc._support.tree import fields_of
from jaxmlmc._support.types import PyTree
from jaxmlmc._tracing import roughness as traces
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc._tracing.dependence import Dependence
from jaxmlmc._tracing.roughness import Roughness, roughness_of
from jaxmlmc.equations.mesh import SAME, mesh_through
from jaxmlmc.equations.sde import SDE
from jaxmlmc.paths import conditional_heston
from jaxmlmc.paths.pilot import pilot_paths, pilot_words
from jaxmlmc.paths.problem import Paths, Weights
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.uniform import Uniform
from jaxmlmc.schemes.choice import exact_scheme
from jaxmlmc.schemes.protocol import Scheme
from jaxmlmc.sensitivities.continuity import any_moves, of_the_start_and_jumps


def _exact_steps_to_the_dates(paths: Paths) -> Scheme | None:
    """An exact scheme whose every state can be held, if there is one and it needs only the dates.

    A jump may leave a very short step, whose weight would have no variance.
    """
    sde, exact = paths.sde, exact_scheme(paths.sde)
    if exact is None or sde.jumps is not None or not paths.payoff.reads_only("final", "dates"):
        return None
    return exact if exact.weak_order(sde) == math.inf and exact.traits(sde).monotone else None


def with_weights(plain: Uniform, order: int) -> Uniform:
    """A sampler of the same value, whose derivatives up to `order` are by parts.

    All orders have the same levels, and order 0 has no weights.
    """
    paths, first = plain.paths, plain.first or 0
    weights = lambda held: Weights(held, order) if order else None
    if conditional_heston.is_conditioned(paths.sde):
        paths = paths.replace(weights=weights("price"))
    elif exact := _exact_steps_to_the_dates(paths):
        payoff, first = paths.payoff.on_mesh_points(), 0
        mesh = mesh_through(paths.sde.t1, 1, payoff.mesh_points())
        paths = Paths(paths.sde, payoff, exact, mesh, False, weights("every state"))
    else:
        first = plain.first_with(POLICY.greeks.fewest_weighted_steps)
        payoff = paths.payoff.unsmoothed(paths.sde) if order else paths.payoff
        paths = paths.replace(payoff=payoff, antithetic=False, weights=weights("final state"))
    return plain.replace(paths=paths, first=first)


def roughness(marked: Paths) -> Roughness:
    """The roughness of weighted paths. Only what does not act through the state still counts."""
    time, sde = any_moves(marked.mesh), marked.sde
    found = [
        roughness_of(f, time, False) for f in (sde.drift, sde.diffusion, *_of_the_scheme(marked))
    ]
    found += of_the_start_and_jumps(marked)
    for part in marked.payoff.parts():
        found += [roughness_of(f, time and name != "f") for name, f in fields_of(part).items()]
        if part.barriers():  # the second derivative of its survival has a very heavy tail
            moves = any_moves((part.barriers(), part.underlying))
            found.append(Roughness.UNSURE if moves else Roughness.KINKED)
    return max(found)


def _of_the_scheme(paths: Paths) -> list[PyTree]:
    return list(fields_of(paths.scheme).values())


def can_weigh(plain: Uniform | None) -> bool:
    """Whether `with_weights` may be used."""
    return plain is not None and has_the_form(plain) and bool(is_regular(plain))


def has_the_form(plain: Uniform) -> bool:
    """The conditions that the traces decide."""
    paths, sde = plain.paths, plain.paths.sde
    exact = _exact_steps_to_the_dates(paths)
    if conditional_heston.is_conditioned(sde):
        return conditional_heston.reads_only_the_price(paths.payoff)
    if not all(_can_be_held(part, sde, exact is not None) for part in paths.payoff.parts()):
        return False
    if not _has_a_motion_for_each_component(paths, sde):
        return False
    if exact is not None:
        # A tilt's blocks must still fit into the steps.
        steps = with_weights(plain, 0).paths.mesh.steps
        return plain.tilt is None or plain.tilt.shifts.shape[1] <= steps
    if sde.jumps is not None and structure_of(sde.jumps.size).dependence(2) > Dependence.LINEAR:
        return False
    return all(traces.has_only_guards(f, 1) for f in (sde.drift, sde.diffusion))


def is_regular(plain: Uniform) -> Array:
    """The conditions on the numbers, which may be traced."""
    paths, sde = plain.paths, fresh_views(plain.paths.sde)
    if conditional_heston.is_conditioned(sde):
        return conditional_heston.has_noise_of_its_own(sde)
    xp, conditions = checks.namespace(paths), []
    if not sde.correlation.is_identity:
        matrix = xp.asarray(sde.correlation.matrix_of(sde.x0.size))
        conditions.append(xp.linalg.eigvalsh(matrix)[0] >= POLICY.greeks.least_eigenvalue)
    if _exact_steps_to_the_dates(paths) is None:
        conditions.append((tuned_jit(_moves_strictly) if xp is np else _moves_strictly)(paths))
    else:
        conditions.append(xp.all(xp.asarray(sde.b(0.0, jnp.asarray(sde.x0))) != 0))
    for traits in (part.traits() for part in paths.payoff.parts()):
        if traits.reads == "dates":  # no noise can hold the start
            conditions.append(traits.dates.min() > SAME * sde.t1)
    return xp.all(xp.array(conditions))


def _can_be_held(part: TracedPayoff, sde: SDE, is_exact: bool) -> bool:
    """Whether the payoff's value is continuous once the states that it reads are held."""
    traits, barriers = part.traits(), part.barriers()
    if part.on_mesh_points().requests(sde) or traits.exit_value is not None:
        return False
    if barriers:
        is_smooth = part.underlying is None or not traces.Flow(part.underlying, [True]).roughness
        return is_smooth and len(barriers) == 1 and not barriers[0].moves
    return traits.reads in ("final", "last step") or (traits.reads == "dates" and is_exact)


def _has_a_motion_for_each_component(paths: Paths, sde: SDE) -> bool:
    """Whether each component moves with a Brownian motion of its own, and with no other."""
    is_apart = sde.structure == "elementwise" and structure_of(sde.drift).is_elementwise(1)
    if sde.driven is not None or (sde.x0.shape and not is_apart):
        return False
    return paths.scheme.traits(sde).componentwise and paths.scheme.noise(sde) is None


def _moves_strictly(paths: Paths) -> Array:
    """Whether, on wild pilot paths, y moves strictly with W(t1) and no guard comes into play."""
    sde, policy = paths.sde, POLICY.greeks
    split = math.ceil(policy.fewest_weighted_steps / paths.mesh.steps)
    numbers = jnp.arange(paths.mesh.steps * split)
    times, lengths = paths.mesh.time(numbers, split), paths.mesh.lengths(split)(numbers)
    shape = policy.pilot_paths, len(numbers), *sde.noise_shape
    normals = policy.pilot_spread * jax.random.normal(jax.random.key(0), shape)
    states = lambda drift: pilot_paths(sde, paths.scheme, times, normals, lengths, drift)
    xs, slopes = jax.jvp(states, (jnp.zeros(sde.noise_shape),), (jnp.ones(sde.noise_shape),))
    conditions = [slopes[:, -1] * slopes[0, -1] > 0]

    sides = lambda t, x: [s for f in (sde.drift, sde.diffusion) for s in traces.guards(f, 1, t, x)]
    on_paths = jax.vmap(jax.vmap(sides), (None, 0))
    conditions += map(jnp.equal, on_paths(times, xs[:, :-1]), on_paths(times, xs[:, 1:]))
    if (jumps := sde.jumps) is not None:  # a pilot path has too few jumps to show them all
        landing = lambda key, x: x + jumps.size(key, sde.time(times[-1]), x)
        slope = lambda key, x: jax.jvp(lambda x: landing(key, x), (x,), (jnp.ones_like(x),))[1]
        conditions.append(jax.vmap(slope)(pilot_words(len(xs)), xs[:, -1]) > 0)
    return jnp.all(jnp.array([jnp.all(condition) for condition in conditions]))

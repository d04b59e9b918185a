"""Which paths can carry Malliavin weights, and which of their states those weights hold."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import fresh_views, tuned_jit
from jaxmlmc._support import checks
from jaxmlmc._support.tree import fields_of
from jaxmlmc._support.types import Numbers
from jaxmlmc._tracing import roughness as traces
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc._tracing.dependence import Dependence
from jaxmlmc._tracing.roughness import Roughness, roughness_of
from jaxmlmc.equations.mesh import SAME, mesh_through
from jaxmlmc.equations.sde import SDE
from jaxmlmc.paths import conditional_heston
from jaxmlmc.paths.gaussian import density_of, terms
from jaxmlmc.paths.pilot import pilot_paths, pilot_words
from jaxmlmc.paths.problem import Holding, Paths, Weights
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.uniform import Uniform
from jaxmlmc.schemes.averaged import Averaged
from jaxmlmc.schemes.choice import exact_scheme
from jaxmlmc.schemes.protocol import Noise, Scheme
from jaxmlmc.sensitivities.continuity import any_moves, of_the_start_and_jumps, reads_moving_times


def _with_exact_steps(paths: Paths) -> Paths | None:
    """The same paths on exact steps to the dates, if the payoff needs no others.

    A jump may leave a very short step, whose weight would have no variance.
    """
    sde, payoff = paths.sde, paths.payoff.on_mesh_points()
    if sde.may_jump or sde.walls or not payoff.reads_only("final", "dates"):
        return None
    if isinstance(paths.scheme, Averaged):
        return paths
    exact = exact_scheme(sde)
    if exact is None or exact.weak_order(sde) < math.inf:
        return None
    return Paths(sde, payoff, exact, mesh_through(sde.t1, 1, payoff.mesh_points()), False)


def what_to_hold(paths: Paths, *, gaussian: bool) -> Holding:
    """The kind of weights that suits these paths.

    Those for Gaussian steps need a table, which pays if it is found once for a whole run. Unless
    `gaussian`, they are taken only under curves, where no others may serve.
    """
    if conditional_heston.is_conditioned(paths.sde):
        return "price"
    if (exact := _with_exact_steps(paths)) is None:
        return "final state"
    sde, scheme = exact.sde, exact.scheme
    traits, noise = scheme.traits(sde), scheme.noise(sde)
    has_the_law = traits.gaussian and sde.start is None and (noise is None or type(noise) is Noise)
    fits = exact.mesh.steps * terms(sde, scheme) <= POLICY.greeks.gaussian_terms
    if has_the_law and fits and (gaussian or isinstance(scheme, Averaged)):
        return "gaussian steps"
    return "every state" if traits.monotone else "final state"


def with_weights(plain: Uniform, held: Holding, order: int) -> Uniform:
    """A sampler of the same value, whose derivatives up to `order` are by parts.

    All orders have the same levels, and order 0 has no weights.
    """
    paths, first = plain.paths, plain.first or 0
    if held == "final state":
        first = plain.first_with(POLICY.greeks.fewest_weighted_steps)
        payoff = paths.payoff.unsmoothed(paths.sde) if order else paths.payoff
        paths = paths.replace(payoff=payoff, antithetic=False)
    elif held != "price":
        paths, first = _with_exact_steps(paths) or paths, 0
    plain = plain.replace(paths=paths, first=first)
    if not order:
        return plain
    density = density_of(plain.aligned_paths(is_fixed=True)) if held == "gaussian steps" else None
    return plain.replace(paths=paths.replace(weights=Weights(held, order, density)))


def roughness(marked: Paths) -> Roughness:
    """The roughness of weighted paths. Only what does not act through the state still counts."""
    time, sde = any_moves(marked.mesh), marked.sde
    stepping = sde.drift, sde.diffusion, *fields_of(marked.scheme).values()
    found = [roughness_of(f, reads_moving_times(marked), False) for f in stepping]
    found += of_the_start_and_jumps(marked)
    for part in marked.payoff.parts():
        found += [roughness_of(f, time and name != "f") for name, f in fields_of(part).items()]
        if part.barriers():  # the second derivative of its survival has a very heavy tail
            moves = any_moves((part.barriers(), part.underlying))
            found.append(Roughness.UNSURE if moves else Roughness.KINKED)
    return max(found)


def has_the_form(plain: Uniform, held: Holding) -> bool:
    """Whether `with_weights` may be used, as far as the traces decide."""
    paths, sde = plain.paths, plain.paths.sde
    is_exact = held != "final state"
    if held == "price":
        return conditional_heston.reads_only_the_price(paths.payoff)
    if sde.events or not sde.has_free_steps:
        return False
    if not all(_can_be_held(part, sde, is_exact) for part in paths.payoff.parts()):
        return False
    if not _has_a_motion_for_each_component(sde):
        return False
    is_plain = paths.scheme.traits(sde).componentwise and paths.scheme.noise(sde) is None
    if held != "gaussian steps" and not is_plain:
        return False
    if is_exact:
        # A tilt's blocks must still fit into the steps.
        steps = with_weights(plain, held, 0).paths.mesh.steps
        return plain.tilt is None or plain.tilt.shifts.shape[1] <= steps
    if sde.jumps is not None and structure_of(sde.jumps.size).dependence(2) > Dependence.LINEAR:
        return False
    return all(traces.has_only_guards(f, 1) for f in (sde.drift, sde.diffusion))


def is_regular(plain: Uniform, held: Holding) -> Array:
    """The conditions on the numbers, which may be traced."""
    paths, sde = plain.paths, fresh_views(plain.paths.sde)
    if held == "price":
        return conditional_heston.has_noise_of_its_own(sde)
    xp, conditions = checks.namespace(paths), []
    if not sde.correlation.is_identity:
        matrix = xp.asarray(sde.correlation.matrix_of(sde.x0.size))
        conditions.append(xp.linalg.eigvalsh(matrix)[0] >= POLICY.greeks.least_eigenvalue)
    if held == "final state":
        conditions.append((tuned_jit(_moves_strictly) if xp is np else _moves_strictly)(paths))
    else:
        conditions.append(xp.all(xp.asarray(_noise_of_each_step(paths.scheme, sde)) != 0))
    for traits in (part.traits() for part in paths.payoff.parts()):
        if traits.reads == "dates":  # no noise can hold the start
            conditions.append(traits.dates.min() > SAME * sde.t1)
    return xp.all(xp.array(conditions))


def _noise_of_each_step(scheme: Scheme, sde: SDE) -> Numbers:
    """The diffusion of an exact scheme's steps at the start, up to a factor."""
    if not isinstance(scheme, Averaged) or scheme.means.volatility is None:
        return sde.b(0.0, jnp.asarray(sde.x0))
    return scheme.means.volatility * (sde.x0 if scheme.traits(sde).gaussian == "logarithm" else 1)


def _can_be_held(part: TracedPayoff, sde: SDE, is_exact: bool) -> bool:
    """Whether the payoff's value is continuous once the states that it reads are held."""
    traits, barriers = part.traits(), part.barriers()
    if part.on_mesh_points().requests(sde) or traits.exit_value is not None:
        return False
    if barriers:
        is_smooth = part.underlying is None or not traces.Flow(part.underlying, [True]).roughness
        return is_smooth and len(barriers) == 1 and not barriers[0].moves
    return traits.reads in ("final", "last step") or (traits.reads == "dates" and is_exact)


def _has_a_motion_for_each_component(sde: SDE) -> bool:
    """Whether each component moves with a Brownian motion of its own, and with no other."""
    is_apart = sde.structure == "elementwise" and structure_of(sde.drift).is_elementwise(1)
    return sde.driven is None and (is_apart or not sde.x0.shape)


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

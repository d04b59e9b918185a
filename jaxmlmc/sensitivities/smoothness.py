"""How smooth the samples are in the parameters, as far as the traces show."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import fresh_views
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc._tracing.roughness import Flow, Roughness, moving_results
from jaxmlmc.paths.problem import Paths
from jaxmlmc.policy import POLICY
from jaxmlmc.schemes import secant
from jaxmlmc.schemes.milstein import Milstein
from jaxmlmc.schemes.protocol import NamedScheme
from jaxmlmc.schemes.quadratic import Quadratic
from jaxmlmc.sensitivities import continuity, malliavin
from jaxmlmc.sensitivities.derivatives import Derivatives


def _moves(sampler: Derivatives, reading: Callable[[Paths], Array]) -> bool:
    """Whether a function of the paths changes with the parameters."""
    at, params = sampler.at(0), sampler.params
    slopes = jax.jit(jax.jacfwd(lambda params: reading(at(params).paths)))(params)
    return bool(np.abs(slopes * sampler.layout.sizes(params)).max() > POLICY.greeks.still)


def _dates_in_mesh(part: int, paths: Paths) -> Array:
    return paths.mesh.place(paths.payoff.parts()[part].traits().dates) / paths.mesh.steps


def _gaps_to_the_mesh(paths: Paths) -> Array:
    """The gap from each date or break to the point of the mesh that stands for it."""
    mesh, t1, breaks = paths.mesh, paths.sde.t1, paths.sde.breaks
    inner = None if breaks is None else jnp.where((breaks > 0) & (breaks < t1), breaks, 0)
    times = jnp.concatenate([x for x in (paths.payoff.mesh_points(), inner) if x is not None])
    return (mesh.time(jnp.rint(mesh.place(times)).astype(int), 1) - times) / t1


def _rate_if_zero(paths: Paths) -> Array:
    """No path jumps at a rate of zero, so no likelihood ratio can show what raising it does."""
    sde = paths.sde
    assert sde.jumps is not None
    rate = sde.jumps.rate(sde.time(0.0), sde.x0) if sde.jumps.is_thinned else sde.jumps.rate
    return jnp.where(rate == 0, rate, 0)


def roughness(sampler: Derivatives, order: int | None = None) -> Roughness:
    """The roughness of the samples, with Malliavin weights of an order if one is given."""
    if sampler.uniform() is None:
        return Roughness.UNSURE
    marked = moving_results(sampler.at(0, order)).paths  # True where the parameters reach
    if (
        marked.sde.jumps
        and continuity.any_moves(marked.sde.jumps.rate)
        and _moves(sampler, _rate_if_zero)
    ):
        return Roughness.BROKEN
    # Two times that are one point of the mesh have one derivative, which is wrong if they part.
    has_points = marked.sde.breaks is not None or _paths(sampler).payoff.mesh_points() is not None
    if has_points and continuity.any_moves(marked.mesh) and _moves(sampler, _gaps_to_the_mesh):
        return Roughness.BROKEN
    if marked.weights is not None:
        return malliavin.roughness(marked)
    for n, traits in enumerate(part.traits() for part in marked.payoff.parts()):
        # A Brownian path has no derivative in time, so dates must keep their place in the mesh.
        moving = traits.interpolates and continuity.any_moves((traits.dates, marked.mesh))
        if moving and _moves(sampler, functools.partial(_dates_in_mesh, n)):
            return Roughness.BROKEN
    return continuity.roughness(_paths(sampler), marked)


def has_wild_slopes(sampler: Derivatives) -> bool:
    """Whether pathwise derivatives, though right, have no variance on fine levels."""
    if sampler.uniform() is None or not isinstance((sde := _paths(sampler).sde).scheme, Quadratic):
        return False
    terms = lambda paths: paths.sde.scheme.terms(paths.sde)
    return sde.scheme.has_wild_slopes(fresh_views(sde)) and _moves(sampler, terms)


def has_a_rough_scheme(sampler: Derivatives) -> bool:
    """Whether Milstein's term may jump, because the diffusion has a kink or may have one."""
    if sampler.uniform() is None or not isinstance((paths := _paths(sampler)).scheme, NamedScheme):
        return False
    reads_slope = paths.scheme.traits(paths.sde).reads_slope
    return reads_slope and bool(Flow(paths.sde.diffusion, [False, True]).roughness)


def suits_secants(sampler: Derivatives) -> bool:
    """Whether `schemes.secant` can take the place of the steps. A root may leave its domain."""
    paths = _paths(sampler)
    has_a_root = structure_of(paths.sde.diffusion).has_a_root
    return isinstance(paths.scheme, Milstein) and secant.suits(paths.sde) and not has_a_root


def _paths(sampler: Derivatives) -> Paths:
    plain = sampler.uniform()
    assert plain is not None
    return plain.paths

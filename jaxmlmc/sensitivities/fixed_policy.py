"""Which second derivatives are right while a policy of early exercise is held fixed.

The policy's loss is quadratic in the parameters that would change the best one. That is the same
from any start, so a second derivative is right if one of its parameters moves only the start.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import cached_jit
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.paths.pilot import pilot_paths
from jaxmlmc.policy import POLICY
from jaxmlmc.schemes.euler import Euler
from jaxmlmc.sensitivities.derivatives import Derivatives
from jaxmlmc.sensitivities.finite_differences import Pairs


def _from_the_same_start(at: Traced, params: Array, moved: Array) -> list[Array]:
    """A few paths at the `moved` parameters, and what their policies are paid."""
    usual, paths = at(params).paths.sde, at(moved).paths
    sde, shape = paths.sde.replace(x0=usual.x0, start=usual.start), POLICY.stopping.bumped_shape
    normals = np.random.default_rng(0).standard_normal((*shape, *sde.noise_shape))
    states = pilot_paths(sde, Euler(), np.arange(shape[1]) / shape[1] * sde.t1, normals)
    found = [states]
    for part in paths.payoff.parts():
        if part.traits().holds_a_policy:
            count, *state = part.f.argument_shapes[0]
            # Conditioning adds components that the payoff does not see.
            seen = states[..., : state[0]] if state else states
            found.append(jax.vmap(part.f)(seen[:, 1 + np.arange(count) * shape[1] // count]))
    return found


def check_second_derivatives(sampler: Derivatives, pairs: Pairs) -> None:
    """Raise a `ValueError` for a pair that would be wrong."""
    plain = sampler.uniform() if pairs else None
    if plain is None or not any(x.traits().holds_a_policy for x in plain.paths.payoff.parts()):
        return
    params, names = sampler.params, sampler.layout.entry_names()
    at = lambda moved: cached_jit(_from_the_same_start)(sampler.at(0), params, moved)
    bumps, usual = np.diag(POLICY.stopping.bump * sampler.layout.sizes(params)), at(params)
    is_same = lambda a, b: bool(jnp.array_equal(a, b, equal_nan=True))
    moves = {n: not all(map(is_same, at(params - bumps[n]), usual)) for n in np.unique(pairs)}
    for i, j in pairs:
        if moves[i] and moves[j]:
            raise ValueError(
                f"the second derivative in {names[i]} and {names[j]} would be wrong, because the "
                "best policy of exercise moves with both, and this payoff holds it fixed. Give "
                "hessian_tol only where a parameter moves nothing but the start, as for a gamma."
            )

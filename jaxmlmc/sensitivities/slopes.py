"""What a mesh misses of the derivatives of the coefficients in the parameters.

Those can have knots that the coefficients lack, as when two pieces of a curve are equal.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array, lax

from jaxmlmc._backend.compiling import tuned_jit
from jaxmlmc._support.types import PyTree
from jaxmlmc._tracing.roughness import moving_results
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.time_resolution import quadrature
from jaxmlmc.samplers.time_resolution.grid import Reading
from jaxmlmc.samplers.time_resolution.levels import resolution_of, steps_of
from jaxmlmc.samplers.uniform import Uniform
from jaxmlmc.schemes.averaged import Averaged, Cells, Rates
from jaxmlmc.sensitivities.tables import in_groups


def _slope(
    at: Traced, params: Array, direction: Array, where: PyTree, reading: Reading, part: int
) -> Array:
    """The derivative of a reading along a direction in the parameters."""

    def read(params: Array) -> Array:
        paths = at(params).paths
        return reading(paths.sde, paths.payoff.parts()[part], where)

    return jax.jvp(read, (params,), (direction,))[1]


def _missed_by_quadrature(at: Traced, params: Array, directions: Array) -> Array:
    def read(params: Array) -> tuple[Rates, Cells]:
        paths = at(params).paths
        cells, rates = quadrature.curves(paths.sde, lax.stop_gradient(paths.scheme))
        return rates, cells

    def share(direction: Array) -> Array:
        _, slopes, cells = jax.jvp(read, (params,), (direction,), has_aux=True)
        return quadrature.share_of_a_slope(cells, slopes)

    return in_groups(share, directions)


def missed_by_slopes(at: Traced, params: np.ndarray, plain: Uniform, level: int) -> np.ndarray:
    """For each parameter, a bound on the share of its effect that a level misses.

    `at` gives the kernel at any parameters, and `plain` has its paths at these.
    """
    resolution, is_averaged = resolution_of(plain.paths), isinstance(plain.paths.scheme, Averaged)
    most = POLICY.time_resolution.averaged_directions if is_averaged else resolution.directions()
    groups = np.arange(len(params)) % most
    # Random signs keep the slopes within a group from adding up to a constant.
    weights = np.random.default_rng(0).choice([-1, 1], len(groups)) * (1 + np.abs(params))
    directions = (groups == np.unique(groups)[:, None]) * weights
    finite = lambda found: np.nan_to_num(np.asarray(found, float), posinf=0, neginf=0)
    if is_averaged:
        sde = moving_results(at).paths.sde
        if not any(jax.tree.leaves((sde.drift, sde.diffusion, sde.clock))):
            return np.zeros(len(params))
        return finite(tuned_jit(_missed_by_quadrature)(at, params, directions))[groups]

    def slopes(reading: Reading, where: PyTree, part: int) -> Iterator[np.ndarray]:
        slope = tuned_jit(_slope, "reading", "part")
        return (finite(slope(at, params, each, where, reading, part)) for each in directions)

    shares = resolution.missed_by_slopes(steps_of(plain.paths, plain.split(level)), slopes)
    return np.broadcast_to(shares, len(directions))[groups]

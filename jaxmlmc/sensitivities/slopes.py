"""What a mesh misses of the derivatives of the coefficients in the parameters.

Those can have knots that the coefficients lack, as when two pieces of a curve are equal.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import tuned_jit
from jaxmlmc._support.types import PyTree
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.samplers.time_resolution.grid import Reading
from jaxmlmc.samplers.time_resolution.levels import resolution_of, steps_of
from jaxmlmc.samplers.uniform import Uniform


def _slope(
    at: Traced, params: Array, direction: Array, where: PyTree, reading: Reading, part: int
) -> Array:
    """The derivative of a reading along a direction in the parameters."""

    def read(params: Array) -> Array:
        paths = at(params).paths
        return reading(paths.sde, paths.payoff.parts()[part], where)

    return jax.jvp(read, (params,), (direction,))[1]


def missed_by_slopes(at: Traced, params: np.ndarray, plain: Uniform, level: int) -> np.ndarray:
    """For each parameter, a bound on the share of its effect that a level misses.

    `at` gives the kernel at any parameters, and `plain` has its paths at these.
    """
    resolution = resolution_of(plain.paths)
    groups = np.arange(len(params)) % resolution.directions()
    # Random signs keep the slopes within a group from adding up to a constant.
    weights = np.random.default_rng(0).choice([-1, 1], len(groups)) * (1 + np.abs(params))
    directions = (groups == np.unique(groups)[:, None]) * weights

    def slopes(reading: Reading, where: PyTree, part: int) -> Iterator[np.ndarray]:
        for direction in directions:
            found = tuned_jit(_slope, "reading", "part")(
                at, params, direction, where, reading, part
            )
            yield np.nan_to_num(np.asarray(found, float), posinf=0, neginf=0)

    shares = resolution.missed_by_slopes(steps_of(plain.paths, plain.split(level)), slopes)
    return np.broadcast_to(shares, len(directions))[groups]

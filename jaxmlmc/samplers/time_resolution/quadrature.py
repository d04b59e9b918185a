"""What the quadrature behind `schemes.averaged` misses of the curves.

The midpoint rule is exact for a straight line. So a cell's error is bounded by its length times how
far its value lies from the chord of its neighbours, which is right at a jump and six times too
large for a smooth curve.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import tuned_jit
from jaxmlmc._support.settings import has_float64
from jaxmlmc.equations.sde import SDE
from jaxmlmc.paths.problem import Paths
from jaxmlmc.samplers.protocol import Missed
from jaxmlmc.samplers.time_resolution.grid import chord
from jaxmlmc.schemes.averaged import Averaged, Cells, Rates, means_of, rates_at
from jaxmlmc.schemes.exact import Lognormal


def curves(sde: SDE, scheme: Averaged) -> tuple[Cells, Rates]:
    """The rule, and the coefficients at its nodes."""
    cells = Cells.of(scheme.times, scheme.ends, scheme.nodes)
    return cells, rates_at(sde, scheme.exact, cells.middles)


def errors(cells: Cells, values: Array) -> Array:
    """For each step, a bound on the error of the integral of these values."""
    t = cells.middles[..., None]
    line = chord((t[:, 1:-1], t[:, :-2], t[:, 2:]), values[:, :-2], values[:, 2:])
    gaps = jnp.pad(jnp.abs(values[:, 1:-1] - line), ((0, 0), (1, 1), (0, 0)), "edge")
    return cells.integrals(gaps)


def _shares(sde: SDE, scheme: Averaged) -> tuple[Array, Array]:
    """The error as a share of the state's spread, and a further share of its size."""
    cells, rates = curves(sde, scheme)
    precise, used = means_of(rates, cells, False), scheme.means
    # The sampler's own means may have been found in float32, and at times that it cannot resolve.
    lost = lambda values, mean, used: errors(cells, values) + cells.durations * jnp.abs(mean - used)
    share = lambda part, whole: part / jnp.where(whole > 0, whole, jnp.inf)

    drift = lost(rates.drift, precise.drift, used.drift)
    slope = 0.0 if rates.slope is None else lost(rates.slope, precise.slope, used.slope).sum(axis=0)
    if rates.volatility is None:
        b = sde.b(0.0, jnp.ones(sde.x0.shape)).reshape(sde.x0.size, -1)
        variance, noise = jnp.sum(b * b, axis=1) * cells.durations, jnp.zeros(())
    else:
        variance = precise.volatility**2 * cells.durations
        noise = lost(rates.volatility**2, precise.volatility**2, used.volatility**2)
        noise = share(noise, variance).max(axis=0)
    if precise.slope is not None:  # only the last of a long step's noise is left
        variance /= 1 + 2 * jnp.abs(precise.slope) * cells.durations
    # Where there is no noise, the drift's own size stands in. That of a logarithm is a share.
    moved = 1.0 if isinstance(scheme.exact, Lognormal) else cells.integrals(jnp.abs(rates.drift))
    spread = share(drift, jnp.sqrt(variance)).sum(axis=0) + noise + slope
    return spread.max(), (share(drift * (variance == 0), moved).sum(axis=0) + slope).max()


def missed(paths: Paths) -> Missed:
    """What averaged steps miss. It is judged in float64 if the device and the functions allow."""
    find = lambda: Missed(*map(float, tuned_jit(_shares)(paths.sde, paths.scheme)))
    if has_float64():
        with contextlib.suppress(TypeError, ValueError), jax.enable_x64(True):
            return find()
    return find()


def share_of_a_slope(cells: Cells, slopes: Rates) -> Array:
    """The share that the rule misses of the curves' derivative in some direction."""
    whole = lambda values: cells.integrals(jnp.abs(values)).sum()
    found = ((errors(cells, x).sum(), whole(x)) for x in jax.tree.leaves(slopes))
    return jnp.max(jnp.array([lost / jnp.where(size > 0, size, np.inf) for lost, size in found]))

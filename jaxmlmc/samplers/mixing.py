"""A European payoff under Heston's model, given the variance's path.

The price is then log-normal (Romano and Touzi, *Contingent claims and market completeness in a
stochastic volatility model*). So paths need one Brownian motion, and the price's own noise is added
once, at the end. That couples levels more closely, and gives a call a finite variance.
"""

import itertools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc.correlation import Correlation
from jaxmlmc.jumps import Jumps
from jaxmlmc.noise.sobol import normal_quantile
from jaxmlmc.payoffs.combined import Combined
from jaxmlmc.payoffs.european import European
from jaxmlmc.payoffs.fold import Fold
from jaxmlmc.payoffs.protocol import Needs
from jaxmlmc.samplers.holding import weighted
from jaxmlmc.sde import SDE
from jaxmlmc.steps.square_root import correlation_of
from jaxmlmc.support import checks
from jaxmlmc.support.roots import safe_sqrt

_STRATA = 4


def _drift(sde: SDE, t: Array, x: Array) -> Array:
    return jnp.append(sde.a(t, x[:2]), (1 - correlation_of(sde) ** 2) * jnp.maximum(x[1], 0))


def _diffusion(sde: SDE, t: Array, x: Array) -> Array:
    price, variance = sde.b(t, x[:2])
    return jnp.stack([correlation_of(sde) * price, variance, 0])[:, None]


def _size(jumps: Jumps, key: Array, t: Array, x: Array) -> Array:
    return jnp.append(jumps.size(jax.random.key_data(key), t, x[:2]), 0)


class Mixed(European):
    """Of the state (the price's conditional mean, the variance, the log-price's free variance)."""

    def needs(self, sde: SDE) -> Needs:
        return Needs(per_path=())

    def init(self, sde: SDE, normal: Array) -> Array:
        """Stratified normals."""
        middles = (2 * np.arange(_STRATA) + 1) / _STRATA - 1
        spread = middles + lax.erf(normal / 2**0.5) / _STRATA
        return normal_quantile(jnp.clip(spread, 2**-24 - 1, 1 - 2**-24))

    def finish(self, sde: SDE, normals: Array, x: Array) -> Array:
        """Each normal serves twice, once shifted to where the price's mean comes from."""
        spread, total = safe_sqrt(x[2]), jnp.zeros(())
        for normal, side in itertools.product(normals, (-1, 1)):
            growth = jnp.exp(jnp.minimum(spread * normal + side * x[2] / 2, 30))
            total += self.share(sde, x, growth)
        return total / _STRATA

    def share(self, sde: SDE, x: Array, growth: Array) -> Array:
        return self.f(jnp.stack([x[0] * growth, x[1]])) / (1 + growth)

    def calls(self, sde: SDE) -> list[Any]:
        return []


class HeldMixed(Mixed):
    """The prices stay put, and their density carries the derivatives, as in `samplers.holding`."""

    def share(self, sde: SDE, x: Array, growth: Array) -> Array:
        growth, state = lax.stop_gradient((growth, jnp.stack([x[0] * growth, x[1]])))
        log_mean, free = jnp.log(jnp.maximum(x[0], 1e-15)), x[2]
        gap = jnp.log(growth) - (log_mean - lax.stop_gradient(log_mean)) + free / 2
        log_density = -(gap**2 / free + jnp.log(free)) / 2
        return weighted(self.f(state), self.f(jnp.asarray(sde.x0)[:2]), log_density) / (1 + growth)


def has_free_noise(reduced: SDE) -> bool:
    """Whether a fair share of the price's noise is its own from the start."""
    return bool(reduced.x0[1] > 0 and reduced.a(0.0, jnp.ones(3))[2] > 0.05)


def mixed(payoff: Any, kind: type[Mixed] = Mixed) -> Fold:
    if isinstance(payoff, Combined):
        return payoff.replace(members=tuple(mixed(member, kind) for member in payoff.members))
    return kind(payoff.f)


def given_the_variance(sde: SDE, payoff: Fold) -> tuple[SDE, Fold]:
    """A traced problem with the same expectation."""
    x0 = (jnp if checks.is_traced(sde.x0) else np).append(sde.x0, 0)
    coefficients: Any = {"drift": partial(_drift, sde), "diffusion": partial(_diffusion, sde)}
    if sde.jumps is not None:  # they multiply the price, and so its conditional mean
        coefficients["jumps"] = sde.jumps.replace(size=partial(_size, sde.jumps))
    reduced = sde.replace(**coefficients, x0=x0, correlation=Correlation(), noise_shape=(1,))
    reduced = reduced.replace(model="heston given its variance").traced()
    return reduced, mixed(payoff.unsmoothed(sde))

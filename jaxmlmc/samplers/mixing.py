"""A European payoff under Heston's model, given the variance's path.

The price is then log-normal (Romano and Touzi, *Contingent claims and market completeness in a
stochastic volatility model*). So paths need one Brownian motion, and the price's own noise is added
once, at the end. That couples levels more closely, and gives a call a finite variance.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxmlmc.correlation import Correlation
from jaxmlmc.payoffs.combined import Combined
from jaxmlmc.payoffs.european import European
from jaxmlmc.payoffs.fold import Fold
from jaxmlmc.payoffs.protocol import Needs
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


class Mixed(European):
    """Of the state (the price's conditional mean, the variance, the log-price's free variance)."""

    def needs(self, sde: SDE) -> Needs:
        return Needs(per_path=())

    def init(self, sde: SDE, normal: Array) -> Array:
        return normal

    def finish(self, sde: SDE, normal: Array, x: Array) -> Array:
        """Stratified points, half of them shifted to where the price's mean comes from."""
        mean, variance, free = x
        shares = (np.arange(_STRATA) + jnp.clip(ndtr(normal), 1e-7, 1 - 1e-6)) / _STRATA
        moves = safe_sqrt(free) * ndtri(shares)
        growths = jnp.exp(jnp.concatenate([moves - free / 2, jnp.minimum(moves + free / 2, 30)]))
        weighted = lambda growth: self.f(jnp.stack([mean * growth, variance])) / (1 + growth)
        return jax.vmap(weighted)(growths).sum(axis=0) / _STRATA

    def calls(self, sde: SDE) -> list[Any]:
        return []


def _mixed(payoff: Any) -> Fold:
    if isinstance(payoff, Combined):
        return payoff.replace(members=tuple(map(_mixed, payoff.members)))
    return Mixed(payoff.f)


def given_the_variance(sde: SDE, payoff: Fold) -> tuple[SDE, Fold]:
    """A traced problem with the same expectation."""
    x0 = (jnp if checks.is_traced(sde.x0) else np).append(sde.x0, 0)
    coefficients = {"drift": partial(_drift, sde), "diffusion": partial(_diffusion, sde)}
    reduced = sde.replace(**coefficients, x0=x0, correlation=Correlation(), noise_shape=(1,))
    return reduced.replace(model="heston given its variance").traced(), _mixed(
        payoff.unsmoothed(sde)
    )

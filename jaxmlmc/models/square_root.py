"""The square-root process, alone and as the variance of a price."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike
from jaxmlmc.equations.sde import SDE
from jaxmlmc.models.parameters import (
    Curve,
    MayVary,
    check_correlation,
    check_not_negative,
    components,
    reverting,
    scalars,
    value_at,
)
from jaxmlmc.schemes.quadratic import Heston, Quadratic


def _square_root(sigma: Array, t: Array, x: Array) -> Array:
    return sigma * jnp.sqrt(jnp.maximum(x, 0))


@entry_point
def cir(
    x0: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    t1: ArrayLike,
    *,
    correlation: ArrayLike = None,
) -> SDE:
    """The process of Cox, Ingersoll and Ross, dX = kappa (theta - X) dt + sigma sqrt(X) dW.

    It prefers the quadratic step, which is never negative.

    Args:
        x0: the start, which is not negative.
        kappa, theta: the rate at which it reverts, and the mean that it reverts to.
        sigma: the scale of the diffusion.
        t1: the final time.
        correlation: of the Brownian motions: one number for all pairs, or a matrix.

    Returns:
        An `SDE`.

    Raises:
        ValueError: if a parameter is out of its range, or if vectors have different lengths.

    Example:
        `jm.models.cir(x0=0.05, kappa=0.1, theta=0.1, sigma=0.5, t1=5)`
    """
    x0, kappa, theta, sigma = components(x0=x0, kappa=kappa, theta=theta, sigma=sigma)
    check_not_negative(x0=x0, theta=theta)
    drift, diffusion = Partial(reverting, kappa, theta), Partial(_square_root, sigma)
    return SDE(drift, diffusion, x0, t1, correlation=correlation, scheme=Quadratic())


def _heston_drift(mu: Array, kappa: Array, theta: Array, t: Array, x: Array) -> Array:
    return jnp.stack([value_at(t, mu) * x[0], kappa * (theta - jnp.maximum(x[1], 0))])


def _heston_diffusion(xi: Array, t: Array, x: Array) -> Array:
    return jnp.sqrt(jnp.maximum(x[1], 0)) * jnp.stack([x[0], xi])


@entry_point
def heston(
    s0: ArrayLike,
    v0: ArrayLike,
    mu: Curve,
    kappa: ArrayLike,
    theta: ArrayLike,
    xi: ArrayLike,
    rho: ArrayLike,
    t1: ArrayLike,
) -> SDE:
    """Heston's model of stochastic volatility, whose state is (S, v).

    It is dS = mu S dt + sqrt(v) S dW_1 with dv = kappa (theta - v) dt + xi sqrt(v) dW_2, and
    prefers the quadratic step. Under any other, a v below zero counts as zero in every coefficient.

    Args:
        s0, v0: the first price and the first variance.
        mu: the rate of growth of the price, which may be a function of t.
        kappa, theta: the rate at which the variance reverts, and the mean that it reverts to.
        xi: the volatility of the variance.
        rho: the correlation of W_1 and W_2.
        t1: the final time.

    Returns:
        An `SDE`.

    Raises:
        ValueError: if a parameter is out of its range or is no scalar.

    Example:
        `jm.models.heston(s0=100, v0=0.04, mu=0.03, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7, t1=1)`
    """
    s0, v0, mu, kappa, theta, xi, rho = scalars(
        s0=s0, v0=v0, mu=MayVary(mu), kappa=kappa, theta=theta, xi=xi, rho=rho
    )
    check_not_negative(v0=v0, theta=theta)
    check_correlation(rho)
    drift, diffusion = Partial(_heston_drift, mu, kappa, theta), Partial(_heston_diffusion, xi)
    return SDE(drift, diffusion, [s0, v0], t1, correlation=rho, scheme=Heston())

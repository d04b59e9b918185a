"""The variance gamma model: Madan, Carr and Chang, *The variance gamma process and option pricing*.

The logarithm of the price is a Brownian motion whose clock is a gamma process. That clock comes
from inverting its distribution, so it is smooth in the parameters, as a rejection sampler is not.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxmlmc._support import checks
from jaxmlmc._support.polynomials import Surface
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike, Scalar, Shape
from jaxmlmc.equations.sde import SDE
from jaxmlmc.models.parameters import (
    Curve,
    MayVary,
    check_not_negative,
    check_positive,
    constant,
    proportional,
    scalars,
)
from jaxmlmc.schemes import Noise, Scheme, Traits


@functools.cache
def _quantiles() -> Surface:
    """log(G / shape) / width at a normal's quantile, where the width is 1 / sqrt(shape) <= 1."""
    from scipy.special import gammainccinv, gammaincinv, ndtr

    def exact(width: np.ndarray, z: np.ndarray) -> np.ndarray:
        shape = width**-2
        found = np.where(z < 0, gammaincinv(shape, ndtr(z)), gammainccinv(shape, ndtr(-z)))
        return np.log(found / shape) / width

    return Surface.fit(exact, (-1e-4, 1.001, 16), (-6.7, 6.7, 24))


def log_gamma_variate(shape: Scalar, normals: Array) -> Array:
    """The logarithm of a gamma variate: one whose shape is larger by 1, times U^(1 / shape)."""
    width, tail = lax.rsqrt(shape + 1), lax.erfc(jnp.abs(normals[1]) / 2**0.5) / 2
    log_uniform = jnp.where(normals[1] > 0, jnp.log1p(-tail), jnp.log(tail))
    return jnp.log1p(shape) + width * _quantiles()(width, normals[0]) + log_uniform / shape


class _Clock(Noise):
    def normals(self, sde: SDE) -> Shape:
        return (2,)


class VarianceGamma(Scheme):
    sigma: Scalar
    theta: Scalar
    nu: Scalar

    def noise(self, sde: SDE) -> Noise:
        return _Clock()

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: Array) -> Array:
        sigma, theta, nu = self.sigma, self.theta, self.nu
        root = jnp.sqrt(nu) * jnp.exp(log_gamma_variate(h / nu, noise) / 2)  # of the clock's time
        rate = sde.a(t, jnp.ones(())) + jnp.log1p(-nu * (theta + sigma**2 / 2)) / nu
        return x + x * jnp.expm1(rate * h + root * (theta * root + sigma * dw / jnp.sqrt(h)))

    def weak_order(self, sde: SDE) -> float:
        return math.inf if sde.is_autonomous else 1.0

    def traits(self, sde: SDE) -> Traits:
        """A maximum misses h |log h|: Giles and Xia, *Multilevel Monte Carlo for exponential Lévy
        models*.
        """
        return Traits(needs_pilot=False, is_stable=True, is_smooth=True, jump_order=0.9)


@entry_point
def variance_gamma(
    x0: ArrayLike, mu: Curve, sigma: ArrayLike, theta: ArrayLike, nu: ArrayLike, t1: ArrayLike
) -> SDE:
    """The variance gamma model, in which log S is theta G + sigma W(G) plus a drift.

    G is a gamma process with mean t and variance nu t. The drift makes E[S(t)] = x0 exp(mu t).
    Steps are exact. A barrier or a lookback sees the ends of the steps, and has alpha and beta
    near 1.

    Args:
        x0: the first price.
        mu: the rate of growth, which may be a function of t.
        sigma, theta: the volatility and the drift on the clock G. They set the spread and the skew.
        nu: the variance of that clock, which sets the kurtosis.
        t1: the final time.

    Returns:
        An `SDE`.

    Raises:
        ValueError: if a parameter is out of its range, or the price would have no mean.

    Example:
        `jm.models.variance_gamma(x0=100, mu=0.05, sigma=0.12, theta=-0.14, nu=0.2, t1=1)`
    """
    x0, mu, sigma, theta, nu = scalars(x0=x0, mu=MayVary(mu), sigma=sigma, theta=theta, nu=nu)
    check_not_negative(sigma=sigma)
    check_positive(nu=nu)
    if not checks.is_traced(growth := nu * (theta + sigma**2 / 2)) and growth >= 1:
        raise ValueError(
            f"nu (theta + sigma^2 / 2) must be below 1, or the price has no mean; got {growth:g}"
        )
    scheme = VarianceGamma(sigma, theta, nu)
    return SDE(Partial(proportional, mu), Partial(constant, 0.0), x0, t1, scheme=scheme)

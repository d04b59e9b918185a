"""The NIG model of Barndorff-Nielsen, *Processes of normal inverse Gaussian type*.

The logarithm of the price is a Brownian motion whose clock has inverse Gaussian increments. They
come from inverting their distribution. The usual sampler picks one of two roots at random, and so
has no derivative in the parameters.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._support import checks
from jaxmlmc._support.polynomials import Surface
from jaxmlmc._support.roots import bisected
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike, Scalar, Shape
from jaxmlmc.equations.sde import SDE
from jaxmlmc.models.parameters import (
    Curve,
    MayVary,
    check_positive,
    constant,
    proportional,
    scalars,
)
from jaxmlmc.schemes import Noise, Scheme, Traits

_LEAST_SHAPE = 1e-8  # A step with less keeps its mean, and loses about that share of a variance.


@functools.cache
def _quantiles() -> Surface:
    """log(ratio) (1 + sqrt(shape)) at a normal's quantile, against -log(1 + 1 / sqrt(shape))."""
    from scipy.special import erfcx, ndtr

    def exact(place: np.ndarray, z: np.ndarray) -> np.ndarray:
        root = 1 / np.expm1(-place)

        def excess(scaled: np.ndarray) -> np.ndarray:
            half = scaled / (1 + root) / 2
            near, far = 2 * root * np.sinh(half), 2 * root * np.cosh(half)
            image = erfcx(far / 2**0.5) * np.exp(-(near**2) / 2) / 2
            return np.where(z < 0, ndtr(near) + image - ndtr(z), ndtr(-z) - ndtr(-near) + image)

        return bisected(excess, -40.0, 40.0)

    return Surface.fit(exact, (math.log(_LEAST_SHAPE) / 2 - 0.01, 0.0, 48), (-6.7, 6.7, 64))


def log_inverse_gaussian(shape: Scalar, normal: Array) -> Array:
    """The logarithm of an inverse Gaussian variate whose mean is 1 and whose variance 1 / shape."""
    root = jnp.sqrt(jnp.maximum(shape, _LEAST_SHAPE))
    return _quantiles()(-jnp.log1p(1 / root), normal) / (1 + root)


class _Clock(Noise):
    def normals(self, sde: SDE) -> Shape:
        return ()


class NormalInverseGaussian(Scheme):
    alpha: Scalar
    beta: Scalar
    delta: Scalar

    def noise(self, sde: SDE) -> Noise:
        return _Clock()

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: Array) -> Array:
        beta, delta = self.beta, self.delta
        gamma, tilted = (jnp.sqrt(self.alpha**2 - b**2) for b in (beta, beta + 1))
        ratio = log_inverse_gaussian(delta * gamma * h, noise)
        root = jnp.sqrt(delta * h / gamma) * jnp.exp(ratio / 2)  # of the clock's time
        rate = sde.a(t, jnp.ones(())) - delta * (2 * beta + 1) / (gamma + tilted)
        return x + x * jnp.expm1(rate * h + root * (beta * root + dw / jnp.sqrt(h)))

    def weak_order(self, sde: SDE) -> float:
        return math.inf if sde.is_autonomous else 1.0

    def traits(self, sde: SDE) -> Traits:
        """A maximum misses h (log h)^2: Giles and Xia, *Multilevel Monte Carlo for exponential Lévy
        models*.
        """
        return Traits(needs_pilot=False, is_stable=True, is_smooth=True, jump_order=0.7)


@entry_point
def nig(
    x0: ArrayLike, mu: Curve, alpha: ArrayLike, beta: ArrayLike, delta: ArrayLike, t1: ArrayLike
) -> SDE:
    """The normal inverse Gaussian model, in which log S is beta I + W(I) plus a drift.

    I is the time at which a Brownian motion with the drift sqrt(alpha^2 - beta^2) first reaches
    delta t. The price's own drift makes E[S(t)] = x0 exp(mu t). Steps are exact. A barrier or a
    lookback sees the ends of the steps, and converges a little more slowly than h.

    Args:
        x0: the first price.
        mu: the rate of growth, which may be a function of t.
        alpha, beta: the rate at which the tails of log S fall, and their asymmetry.
        delta: the scale of log S in a unit of time.
        t1: the final time.

    Returns:
        An `SDE`.

    Raises:
        ValueError: if a parameter is out of its range, or the price would have no mean.

    Example:
        `jm.models.nig(x0=100, mu=0.04, alpha=15, beta=-5, delta=0.5, t1=1)`
    """
    x0, mu, alpha, beta, delta = scalars(x0=x0, mu=MayVary(mu), alpha=alpha, beta=beta, delta=delta)
    check_positive(alpha=alpha, delta=delta)
    if not checks.is_traced(alpha, beta) and not -alpha < beta < alpha - 1:
        raise ValueError(
            "beta must lie between -alpha and alpha - 1, or the price has no mean; got "
            f"alpha = {alpha:g} and beta = {beta:g}"
        )
    scheme = NormalInverseGaussian(alpha, beta, delta)
    return SDE(Partial(proportional, mu), Partial(constant, 0.0), x0, t1, scheme=scheme)

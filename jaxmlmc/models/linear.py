"""Linear models, which have exact steps."""

from jax.tree_util import Partial

from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike
from jaxmlmc.equations.sde import SDE
from jaxmlmc.models.parameters import (
    Curve,
    MayVary,
    components,
    constant,
    proportional,
    reverting,
)


@entry_point
def abm(
    x0: ArrayLike, mu: Curve, sigma: Curve, t1: ArrayLike, *, correlation: ArrayLike = None
) -> SDE:
    """Arithmetic Brownian motion, dX = mu dt + sigma dW.

    Args:
        x0: the start.
        mu, sigma: the drift and the volatility. Each may be a function of t.
        t1: the final time.
        correlation: of the Brownian motions: one number for all pairs, or a matrix.

    Returns:
        An `SDE`.

    Raises:
        ValueError: if a parameter is out of its range, or if vectors have different lengths.

    Example:
        `jm.models.abm(x0=0, mu=0, sigma=1, t1=1)` is a standard Brownian motion.
    """
    x0, mu, sigma = components(x0=x0, mu=MayVary(mu), sigma=MayVary(sigma))
    return SDE(Partial(constant, mu), Partial(constant, sigma), x0, t1, correlation=correlation)


@entry_point
def gbm(
    x0: ArrayLike, mu: Curve, sigma: Curve, t1: ArrayLike, *, correlation: ArrayLike = None
) -> SDE:
    """Geometric Brownian motion, dX = mu X dt + sigma X dW.

    Args:
        x0: the start.
        mu, sigma: the rate of growth and the volatility. Each may be a function of t.
        t1: the final time.
        correlation: of the Brownian motions: one number for all pairs, or a matrix.

    Returns:
        An `SDE`.

    Raises:
        ValueError: if a parameter is out of its range, or if vectors have different lengths.

    Example:
        `jm.models.gbm(x0=100, mu=0.05, sigma=[0.2, 0.3], t1=1, correlation=0.5)` is a pair of
        assets.
    """
    x0, mu, sigma = components(x0=x0, mu=MayVary(mu), sigma=MayVary(sigma))
    drift, diffusion = Partial(proportional, mu), Partial(proportional, sigma)
    return SDE(drift, diffusion, x0, t1, correlation=correlation)


@entry_point
def ornstein_uhlenbeck(
    x0: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    t1: ArrayLike,
    *,
    correlation: ArrayLike = None,
) -> SDE:
    """The Ornstein-Uhlenbeck process, dX = kappa (theta - X) dt + sigma dW.

    Args:
        x0: the start.
        kappa, theta: the rate at which it reverts, and the mean that it reverts to.
        sigma: the volatility.
        t1: the final time.
        correlation: of the Brownian motions: one number for all pairs, or a matrix.

    Returns:
        An `SDE`.

    Raises:
        ValueError: if a parameter is out of its range, or if vectors have different lengths.

    Example:
        `jm.models.ornstein_uhlenbeck(x0=1, kappa=2, theta=0, sigma=0.5, t1=1)`
    """
    x0, kappa, theta, sigma = components(x0=x0, kappa=kappa, theta=theta, sigma=sigma)
    drift, diffusion = Partial(reverting, kappa, theta), Partial(constant, sigma)
    return SDE(drift, diffusion, x0, t1, correlation=correlation)

"""Prices that diffuse and now and then jump."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike, Scalar
from jaxmlmc.equations.jumps import Jumps
from jaxmlmc.equations.sde import SDE
from jaxmlmc.models.linear import gbm
from jaxmlmc.models.parameters import (
    Curve,
    MayVary,
    check_not_negative,
    check_positive,
    less,
    scalars,
)
from jaxmlmc.models.square_root import heston
from jaxmlmc.noise.draws import box_muller, unit_interval


def _lognormal_jump(mean: Array, spread: Array, key: Array, t: Array, x: Array) -> Array:
    """A jump's key is random bits already, so `jax.random` need not hash it again."""
    return x * jnp.expm1(mean + spread * box_muller(*jax.random.key_data(key))[0])


def _price_jump(mean: Array, spread: Array, key: Array, t: Array, x: Array) -> Array:
    return jnp.stack([_lognormal_jump(mean, spread, key, t, x[0]), 0])


def _double_exponential_jump(
    p: Array, up: Array, down: Array, key: Array, t: Array, x: Array
) -> Array:
    """By inverting the distribution function, so that it is continuous in p."""
    bits = jax.random.key_data(key)[0]
    tail = lambda bits, chance: jnp.log(
        unit_interval(bits) / jnp.maximum(chance, unit_interval(bits))
    )
    return x * jnp.expm1(tail(bits, 1 - p) / down - tail(~bits, p) / up)


def _exp(x: Scalar) -> Scalar:
    return checks.namespace(x).exp(x)


def _jumping(sde: SDE, jumps: Jumps) -> SDE:
    return SDE(sde.drift, sde.diffusion, sde.x0, sde.t1, jumps=jumps, scheme=sde.scheme)


@entry_point
def merton(
    x0: ArrayLike,
    mu: Curve,
    sigma: Curve,
    rate: ArrayLike,
    mean: ArrayLike,
    spread: ArrayLike,
    t1: ArrayLike,
) -> SDE:
    """Merton's geometric Brownian motion with log-normal jumps.

    The drift is compensated, so that E[S(t)] = x0 exp(mu t).

    Args:
        x0, mu, sigma: as in `gbm`.
        rate: the mean number of jumps in a unit of time.
        mean, spread: the mean and the standard deviation of the logarithm of a jump.
        t1: the final time.

    Returns:
        An `SDE`.

    Raises:
        ValueError: if a parameter is out of its range or is no scalar.

    Example:
        `jm.models.merton(x0=100, mu=0.05, sigma=0.2, rate=1, mean=-0.1, spread=0.15, t1=1)`
    """
    x0, mu, sigma, rate, mean, spread = scalars(
        x0=x0, mu=MayVary(mu), sigma=MayVary(sigma), rate=rate, mean=mean, spread=spread
    )
    check_not_negative(spread=spread)
    jumps = Jumps(rate, Partial(_lognormal_jump, mean, spread))
    return _jumping(gbm(x0, less(mu, rate * (_exp(mean + spread**2 / 2) - 1)), sigma, t1), jumps)


@entry_point
def kou(
    x0: ArrayLike,
    mu: Curve,
    sigma: Curve,
    rate: ArrayLike,
    p: ArrayLike,
    up: ArrayLike,
    down: ArrayLike,
    t1: ArrayLike,
) -> SDE:
    """Kou's geometric Brownian motion with jumps whose logarithms are exponential.

    The drift is compensated, so that E[S(t)] = x0 exp(mu t).

    Args:
        x0, mu, sigma: as in `gbm`.
        rate: the mean number of jumps in a unit of time.
        p: the chance that a jump is upwards.
        up, down: one over the mean size of the logarithm of a jump in each direction. `up` must be
            above 1.
        t1: the final time.

    Returns:
        An `SDE`.

    Raises:
        ValueError: if a parameter is out of its range or is no scalar.

    Example:
        `jm.models.kou(x0=100, mu=0.05, sigma=0.16, rate=1, p=0.4, up=10, down=5, t1=0.5)`
    """
    x0, mu, sigma, rate, p, up, down = scalars(
        x0=x0, mu=MayVary(mu), sigma=MayVary(sigma), rate=rate, p=p, up=up, down=down
    )
    if not checks.is_traced(p) and not 0 <= p <= 1:
        raise ValueError(f"p is a probability and must lie in [0, 1], got {p}")
    if not checks.is_traced(up) and up <= 1:
        raise ValueError(f"up must be above 1, or the price has no mean; got {up}")
    check_positive(down=down)
    jumps = Jumps(rate, Partial(_double_exponential_jump, p, up, down))
    drift = less(mu, rate * (p / (up - 1) - (1 - p) / (down + 1)))
    return _jumping(gbm(x0, drift, sigma, t1), jumps)


@entry_point
def bates(
    s0: ArrayLike,
    v0: ArrayLike,
    mu: Curve,
    kappa: ArrayLike,
    theta: ArrayLike,
    xi: ArrayLike,
    rho: ArrayLike,
    rate: ArrayLike,
    mean: ArrayLike,
    spread: ArrayLike,
    t1: ArrayLike,
) -> SDE:
    """Bates's model: `heston`, with the jumps of `merton` in its price.

    Args:
        s0, v0, mu, kappa, theta, xi, rho: as in `heston`.
        rate: the mean number of jumps in a unit of time.
        mean, spread: the mean and the standard deviation of the logarithm of a jump.
        t1: the final time.

    Returns:
        An `SDE`.

    Raises:
        ValueError: if a parameter is out of its range or is no scalar.

    Example:
        `jm.models.bates(100, 0.04, 0.03, 1.5, 0.04, 0.5, -0.7, rate=0.1, mean=-0.1, spread=0.15,
        t1=1)`
    """
    mu, rate, mean, spread = scalars(mu=MayVary(mu), rate=rate, mean=mean, spread=spread)
    check_not_negative(spread=spread)
    jumps = Jumps(rate, Partial(_price_jump, mean, spread))
    drift = less(mu, rate * (_exp(mean + spread**2 / 2) - 1))
    sde = heston(s0, v0, drift, kappa, theta, xi, rho, t1)
    return _jumping(sde, jumps).replace(correlation=sde.correlation)

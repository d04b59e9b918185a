"""Common SDEs. New values of their parameters compile nothing.

Except in `heston` and the models with jumps, `x0` and the coefficients are scalars, or vectors with
one entry per component. Square roots and powers act on the positive part of the state.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike, Numbers, Scalar
from jaxmlmc.equations.jumps import Jumps
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise.draws import box_muller, unit_interval
from jaxmlmc.schemes.quadratic import Heston, Quadratic

__all__ = [
    "abm",
    "bates",
    "cev",
    "cir",
    "clark_cameron",
    "gbm",
    "heston",
    "kou",
    "merton",
    "ornstein_uhlenbeck",
]


def _components(**parameters: ArrayLike) -> list[Numbers]:
    """The parameters as arrays, with the first, the start, broadcast to the common length."""
    arrays = {name: checks.floats(name, value, 1) for name, value in parameters.items()}
    lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has shape ({n},)" for name, n in lengths.items())
        raise ValueError(f"vector parameters must have one length, but {found}")
    start, *rest = arrays.values()
    return [start + np.zeros(tuple(set(lengths.values()))), *rest]


def _check_not_negative(**parameters: ArrayLike) -> None:
    for name, value in parameters.items():
        if not checks.is_traced(value) and np.any(value < 0):
            raise ValueError(f"{name} must not be negative, got {value}")


def _constant(value: Array, t: Array, x: Array) -> Array:
    return value


def _proportional(rate: Array, t: Array, x: Array) -> Array:
    return rate * x


def _reverting(kappa: Array, theta: Array, t: Array, x: Array) -> Array:
    return kappa * (theta - x)


def _square_root(sigma: Array, t: Array, x: Array) -> Array:
    return sigma * jnp.sqrt(jnp.maximum(x, 0))


def _power(sigma: Array, gamma: Array, t: Array, x: Array) -> Array:
    return sigma * jnp.maximum(x, 0) ** gamma


@entry_point
def abm(
    x0: ArrayLike, mu: ArrayLike, sigma: ArrayLike, t1: ArrayLike, *, correlation: ArrayLike = None
) -> SDE:
    """Arithmetic Brownian motion, dX = mu dt + sigma dW."""
    x0, mu, sigma = _components(x0=x0, mu=mu, sigma=sigma)
    return SDE(Partial(_constant, mu), Partial(_constant, sigma), x0, t1, correlation=correlation)


@entry_point
def gbm(
    x0: ArrayLike, mu: ArrayLike, sigma: ArrayLike, t1: ArrayLike, *, correlation: ArrayLike = None
) -> SDE:
    """Geometric Brownian motion, dX = mu X dt + sigma X dW."""
    x0, mu, sigma = _components(x0=x0, mu=mu, sigma=sigma)
    drift, diffusion = Partial(_proportional, mu), Partial(_proportional, sigma)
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
    """dX = kappa (theta - X) dt + sigma dW."""
    x0, kappa, theta, sigma = _components(x0=x0, kappa=kappa, theta=theta, sigma=sigma)
    drift, diffusion = Partial(_reverting, kappa, theta), Partial(_constant, sigma)
    return SDE(drift, diffusion, x0, t1, correlation=correlation)


@entry_point
def cev(
    x0: ArrayLike,
    mu: ArrayLike,
    sigma: ArrayLike,
    gamma: ArrayLike,
    t1: ArrayLike,
    *,
    correlation: ArrayLike = None,
) -> SDE:
    """Constant elasticity of variance, dX = mu X dt + sigma X^gamma dW."""
    x0, mu, sigma, gamma = _components(x0=x0, mu=mu, sigma=sigma, gamma=gamma)
    _check_not_negative(x0=x0, gamma=gamma)
    drift, diffusion = Partial(_proportional, mu), Partial(_power, sigma, gamma)
    return SDE(drift, diffusion, x0, t1, correlation=correlation)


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
    """Cox-Ingersoll-Ross, dX = kappa (theta - X) dt + sigma sqrt(X) dW."""
    x0, kappa, theta, sigma = _components(x0=x0, kappa=kappa, theta=theta, sigma=sigma)
    _check_not_negative(x0=x0, theta=theta)
    drift, diffusion = Partial(_reverting, kappa, theta), Partial(_square_root, sigma)
    return SDE(drift, diffusion, x0, t1, correlation=correlation, scheme=Quadratic())


def _heston_drift(mu: Array, kappa: Array, theta: Array, t: Array, x: Array) -> Array:
    return jnp.stack([mu * x[0], kappa * (theta - jnp.maximum(x[1], 0))])


def _heston_diffusion(xi: Array, t: Array, x: Array) -> Array:
    return jnp.sqrt(jnp.maximum(x[1], 0)) * jnp.stack([x[0], xi])


@entry_point
def heston(
    s0: ArrayLike,
    v0: ArrayLike,
    mu: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    xi: ArrayLike,
    rho: ArrayLike,
    t1: ArrayLike,
) -> SDE:
    """dS = mu S dt + sqrt(v) S dW_1, dv = kappa (theta - v) dt + xi sqrt(v) dW_2; state (S, v).

    `rho` is the correlation of W_1 and W_2. A discrete v below zero counts as zero in every
    coefficient (full truncation).
    """
    s0, v0, mu, kappa, theta, xi, rho = _scalars(
        s0=s0, v0=v0, mu=mu, kappa=kappa, theta=theta, xi=xi, rho=rho
    )
    _check_not_negative(v0=v0, theta=theta)
    if not checks.is_traced(rho) and abs(rho) > 1:
        raise ValueError(f"rho is a correlation and must lie in [-1, 1], got {rho}")
    drift, diffusion = Partial(_heston_drift, mu, kappa, theta), Partial(_heston_diffusion, xi)
    return SDE(drift, diffusion, [s0, v0], t1, correlation=rho, scheme=Heston())


def _scalars(**parameters: ArrayLike) -> list[Numbers]:
    return [checks.floats(*item, 0) for item in parameters.items()]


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
    return (jnp if checks.is_traced(x) else np).exp(x)


def _jumping(sde: SDE, jumps: Jumps) -> SDE:
    return SDE(sde.drift, sde.diffusion, sde.x0, sde.t1, jumps=jumps, scheme=sde.scheme)


@entry_point
def merton(
    x0: ArrayLike,
    mu: ArrayLike,
    sigma: ArrayLike,
    rate: ArrayLike,
    mean: ArrayLike,
    spread: ArrayLike,
    t1: ArrayLike,
) -> SDE:
    """Geometric Brownian motion with jumps whose logarithms are normal, with `mean` and `spread`.

    The drift is compensated, so that E[S(t)] = x0 exp(mu t).
    """
    x0, mu, sigma, rate, mean, spread = _scalars(
        x0=x0, mu=mu, sigma=sigma, rate=rate, mean=mean, spread=spread
    )
    _check_not_negative(spread=spread)
    jumps = Jumps(rate, Partial(_lognormal_jump, mean, spread))
    return _jumping(gbm(x0, mu - rate * (_exp(mean + spread**2 / 2) - 1), sigma, t1), jumps)


@entry_point
def kou(
    x0: ArrayLike,
    mu: ArrayLike,
    sigma: ArrayLike,
    rate: ArrayLike,
    p: ArrayLike,
    up: ArrayLike,
    down: ArrayLike,
    t1: ArrayLike,
) -> SDE:
    """As `merton`, but the logarithm of a jump is exponential: upwards with chance `p` and rate
    `up`, and otherwise downwards with rate `down`.
    """
    x0, mu, sigma, rate, p, up, down = _scalars(
        x0=x0, mu=mu, sigma=sigma, rate=rate, p=p, up=up, down=down
    )
    if not checks.is_traced(p) and not 0 <= p <= 1:
        raise ValueError(f"p is a probability and must lie in [0, 1], got {p}")
    if not checks.is_traced(up) and up <= 1:
        raise ValueError(f"up must be above 1, or the price has no mean; got {up}")
    if not checks.is_traced(down):
        checks.positive("down", float(down))
    jumps = Jumps(rate, Partial(_double_exponential_jump, p, up, down))
    return _jumping(gbm(x0, mu - rate * (p / (up - 1) - (1 - p) / (down + 1)), sigma, t1), jumps)


@entry_point
def bates(
    s0: ArrayLike,
    v0: ArrayLike,
    mu: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    xi: ArrayLike,
    rho: ArrayLike,
    rate: ArrayLike,
    mean: ArrayLike,
    spread: ArrayLike,
    t1: ArrayLike,
) -> SDE:
    """`heston`, with the jumps of `merton` in its price."""
    mu, rate, mean, spread = _scalars(mu=mu, rate=rate, mean=mean, spread=spread)
    _check_not_negative(spread=spread)
    jumps = Jumps(rate, Partial(_price_jump, mean, spread))
    sde = heston(s0, v0, mu - rate * (_exp(mean + spread**2 / 2) - 1), kappa, theta, xi, rho, t1)
    return _jumping(sde, jumps).replace(correlation=sde.correlation)


def _clark_cameron_diffusion(t: Array, x: Array) -> Array:
    return jnp.stack([1.0, x[0]])


@entry_point
def clark_cameron(x0: ArrayLike = (0.0, 0.0), t1: ArrayLike = 1.0) -> SDE:
    """dX_1 = dW_1, dX_2 = X_1 dW_2: the simplest SDE whose noise does not commute."""
    if checks.floats("x0", x0).shape != (2,):
        raise ValueError(f"x0 must have two entries, got {x0!r}")
    return SDE(Partial(_constant, 0.0), _clark_cameron_diffusion, x0, t1)

"""Common SDEs. New values of their parameters compile nothing.

Except in `heston` and the models with jumps, `x0` and the coefficients are scalars, or vectors with
one entry per component. Any `mu` may be a curve: a function of t that gives such a value. So may
the `sigma` of `abm`, `gbm`, `merton` and `kou`. Square roots and powers act on the positive part of
the state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike, Function, Numbers, PyTree, Scalar
from jaxmlmc._tracing.calls import Call
from jaxmlmc._tracing.traced import Traced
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
    "local_vol",
    "merton",
    "ornstein_uhlenbeck",
]


Curve = ArrayLike | Function  # a constant, or a function of t


class _MayVary(NamedTuple):
    """Marks a parameter that may be a curve."""

    given: Curve


def _checked(name: str, value: ArrayLike | _MayVary, axes: int) -> PyTree:
    """A parameter as an array with at most so many axes, or as a traced curve of such arrays."""
    if not (isinstance(value, _MayVary) and callable(value.given)):
        return checks.floats(name, value.given if isinstance(value, _MayVary) else value, axes)
    curve = Call(name, value.given, ((),), f"{name}(t)").traced()
    if len(curve.shape) > axes:
        wanted = "a scalar or a vector" if axes else "a scalar"
        raise ValueError(f"{name}(t) must be {wanted}, got shape {curve.shape}")
    return curve


def _at(t: Array, parameter: Array | Traced) -> Array:
    return parameter(t) if isinstance(parameter, Traced) else parameter


def _less(mu: Numbers | Traced, compensator: Numbers) -> Curve:
    """The drift that leaves a mean growth of mu, once the jumps have added theirs."""
    if not isinstance(mu, Traced):
        return mu - compensator
    return Partial(lambda mu, compensator, t: mu(t) - compensator, mu, compensator)


def _components(**parameters: ArrayLike) -> list[PyTree]:
    """The parameters once checked, with the first, the start, broadcast to the common length."""
    arrays = {name: _checked(name, value, 1) for name, value in parameters.items()}
    lengths = {name: array.shape[0] for name, array in arrays.items() if array.shape}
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
    return _at(t, value)


def _proportional(rate: Array, t: Array, x: Array) -> Array:
    return _at(t, rate) * x


def _reverting(kappa: Array, theta: Array, t: Array, x: Array) -> Array:
    return kappa * (theta - x)


def _square_root(sigma: Array, t: Array, x: Array) -> Array:
    return sigma * jnp.sqrt(jnp.maximum(x, 0))


def _power(sigma: Array, gamma: Array, t: Array, x: Array) -> Array:
    return sigma * jnp.maximum(x, 0) ** gamma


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
    x0, mu, sigma = _components(x0=x0, mu=_MayVary(mu), sigma=_MayVary(sigma))
    return SDE(Partial(_constant, mu), Partial(_constant, sigma), x0, t1, correlation=correlation)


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
    x0, mu, sigma = _components(x0=x0, mu=_MayVary(mu), sigma=_MayVary(sigma))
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
    x0, kappa, theta, sigma = _components(x0=x0, kappa=kappa, theta=theta, sigma=sigma)
    drift, diffusion = Partial(_reverting, kappa, theta), Partial(_constant, sigma)
    return SDE(drift, diffusion, x0, t1, correlation=correlation)


@entry_point
def cev(
    x0: ArrayLike,
    mu: Curve,
    sigma: ArrayLike,
    gamma: ArrayLike,
    t1: ArrayLike,
    *,
    correlation: ArrayLike = None,
) -> SDE:
    """Constant elasticity of variance, dX = mu X dt + sigma X^gamma dW.

    Args:
        x0: the start, which is not negative.
        mu: the rate of growth, which may be a function of t.
        sigma, gamma: the scale and the power of the diffusion.
        t1: the final time.
        correlation: of the Brownian motions: one number for all pairs, or a matrix.

    Returns:
        An `SDE`.

    Raises:
        ValueError: if a parameter is out of its range, or if vectors have different lengths.

    Example:
        `jm.models.cev(x0=100, mu=0.05, sigma=2, gamma=0.5, t1=1)` starts at a volatility of 20%.
    """
    x0, mu, sigma, gamma = _components(x0=x0, mu=_MayVary(mu), sigma=sigma, gamma=gamma)
    _check_not_negative(x0=x0, gamma=gamma)
    drift, diffusion = Partial(_proportional, mu), Partial(_power, sigma, gamma)
    return SDE(drift, diffusion, x0, t1, correlation=correlation)


def _interpolated(grid: Array, values: Array, x: Array) -> Array:
    """Linear between the grid's points and flat beyond. `values` has them on its last axis.

    It looks up two numbers, so its adjoint is four times as fast as that of `jnp.interp`.
    """
    inner = jnp.diff(values) / jnp.diff(grid)
    slopes = jnp.pad(inner, [(0, 0)] * (inner.ndim - 1) + [(1, 1)])
    starts = jnp.concatenate([values[..., :1], values], axis=-1)
    intercepts = starts - slopes * jnp.append(grid[0], grid)
    rows = np.arange(0, slopes.size, len(grid) + 1).reshape(slopes.shape[:-1])
    cell = rows + jnp.sum(jnp.asarray(x)[..., None] > grid, axis=-1)
    intercept, slope = (
        table.ravel().at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for table in (intercepts, slopes)
    )
    return intercept + slope * x


def _local(times: Array, spots: Array, vols: Array, t: Array, x: Array) -> Array:
    passed = jnp.clip((t - times[:-1]) / jnp.diff(times), 0, 1)
    weights = -jnp.diff(passed, prepend=1, append=0)
    return _interpolated(spots, jnp.sum(weights[:, None] * vols, axis=-2), x) * x


def _grid(name: str, points: ArrayLike) -> Numbers:
    points = checks.floats(name, points, 1) + np.zeros(1)
    if not checks.is_traced(points) and np.any(np.diff(points) <= 0):
        raise ValueError(f"{name} must increase, got {points}")
    return points


@entry_point
def local_vol(
    x0: ArrayLike,
    mu: Curve,
    times: ArrayLike,
    spots: ArrayLike,
    vols: ArrayLike,
    t1: ArrayLike,
    *,
    correlation: ArrayLike = None,
) -> SDE:
    """Dupire's local volatility, dX = mu X dt + sigma(t, X) X dW, from values on a grid.

    The volatility is bilinear between the grid's points, and flat beyond them. Every mesh holds the
    grid's times.

    Args:
        x0: the start.
        mu: the rate of growth, which may be a function of t.
        times, spots: the two axes of the grid. Each must increase.
        vols: `vols[i, j]` is the volatility at `times[i]` and `spots[j]`. For a basket it may have
            a first axis more, with a surface for each asset.
        t1: the final time.
        correlation: of the Brownian motions: one number for all pairs, or a matrix.

    Returns:
        An `SDE`.

    Raises:
        ValueError: if a parameter is out of its range, or if the shapes do not match.

    Example:
        `jm.models.local_vol(100, 0.03, [0, 1], [80, 120], [[0.3, 0.2], [0.25, 0.2]], t1=1)`
    """
    times, spots, vols = (
        _grid("times", times),
        _grid("spots", spots),
        checks.floats("vols", vols),
    )
    if vols.shape[-2:] != (grid := (len(times), len(spots))) or vols.ndim > 3:
        raise ValueError(
            f"vols must have a row for each time and a column for each spot, which is shape "
            f"{grid}; got shape {vols.shape}"
        )
    _check_not_negative(vols=vols)
    x0, mu, _ = _components(x0=x0, mu=_MayVary(mu), vols=np.zeros(vols.shape[:-2]))
    drift, diffusion = Partial(_proportional, mu), Partial(_local, times, spots, vols)
    knots = checks.namespace(times, t1).clip(times, 0, checks.floats("t1", t1, 0))
    return SDE(drift, diffusion, x0, t1, correlation=correlation, breaks=knots)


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
    x0, kappa, theta, sigma = _components(x0=x0, kappa=kappa, theta=theta, sigma=sigma)
    _check_not_negative(x0=x0, theta=theta)
    drift, diffusion = Partial(_reverting, kappa, theta), Partial(_square_root, sigma)
    return SDE(drift, diffusion, x0, t1, correlation=correlation, scheme=Quadratic())


def _heston_drift(mu: Array, kappa: Array, theta: Array, t: Array, x: Array) -> Array:
    return jnp.stack([_at(t, mu) * x[0], kappa * (theta - jnp.maximum(x[1], 0))])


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
    s0, v0, mu, kappa, theta, xi, rho = _scalars(
        s0=s0, v0=v0, mu=_MayVary(mu), kappa=kappa, theta=theta, xi=xi, rho=rho
    )
    _check_not_negative(v0=v0, theta=theta)
    if not checks.is_traced(rho) and abs(rho) > 1:
        raise ValueError(f"rho is a correlation and must lie in [-1, 1], got {rho}")
    drift, diffusion = Partial(_heston_drift, mu, kappa, theta), Partial(_heston_diffusion, xi)
    return SDE(drift, diffusion, [s0, v0], t1, correlation=rho, scheme=Heston())


def _scalars(**parameters: ArrayLike) -> list[PyTree]:
    return [_checked(*item, 0) for item in parameters.items()]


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
    x0, mu, sigma, rate, mean, spread = _scalars(
        x0=x0, mu=_MayVary(mu), sigma=_MayVary(sigma), rate=rate, mean=mean, spread=spread
    )
    _check_not_negative(spread=spread)
    jumps = Jumps(rate, Partial(_lognormal_jump, mean, spread))
    return _jumping(gbm(x0, _less(mu, rate * (_exp(mean + spread**2 / 2) - 1)), sigma, t1), jumps)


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
    x0, mu, sigma, rate, p, up, down = _scalars(
        x0=x0, mu=_MayVary(mu), sigma=_MayVary(sigma), rate=rate, p=p, up=up, down=down
    )
    if not checks.is_traced(p) and not 0 <= p <= 1:
        raise ValueError(f"p is a probability and must lie in [0, 1], got {p}")
    if not checks.is_traced(up) and up <= 1:
        raise ValueError(f"up must be above 1, or the price has no mean; got {up}")
    if not checks.is_traced(down):
        checks.positive("down", float(down))
    jumps = Jumps(rate, Partial(_double_exponential_jump, p, up, down))
    drift = _less(mu, rate * (p / (up - 1) - (1 - p) / (down + 1)))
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
    mu, rate, mean, spread = _scalars(mu=_MayVary(mu), rate=rate, mean=mean, spread=spread)
    _check_not_negative(spread=spread)
    jumps = Jumps(rate, Partial(_price_jump, mean, spread))
    drift = _less(mu, rate * (_exp(mean + spread**2 / 2) - 1))
    sde = heston(s0, v0, drift, kappa, theta, xi, rho, t1)
    return _jumping(sde, jumps).replace(correlation=sde.correlation)


def _clark_cameron_diffusion(t: Array, x: Array) -> Array:
    return jnp.stack([1.0, x[0]])


@entry_point
def clark_cameron(x0: ArrayLike = (0.0, 0.0), t1: ArrayLike = 1.0) -> SDE:
    """The SDE of Clark and Cameron, dX_1 = dW_1 and dX_2 = X_1 dW_2.

    It is the simplest whose noise does not commute, and is equation (20) of Giles and Haji-Ali.

    Args:
        x0: the start, with two entries.
        t1: the final time.

    Returns:
        An `SDE`.

    Raises:
        ValueError: if `x0` has another shape.
    """
    if checks.floats("x0", x0).shape != (2,):
        raise ValueError(f"x0 must have two entries, got {x0!r}")
    return SDE(Partial(_constant, 0.0), _clark_cameron_diffusion, x0, t1)

"""Models whose volatility is a function of the price."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike, Numbers
from jaxmlmc.equations.sde import SDE
from jaxmlmc.models.parameters import (
    Curve,
    MayVary,
    check_not_negative,
    components,
    proportional,
)


def _power(sigma: Array, gamma: Array, t: Array, x: Array) -> Array:
    return sigma * jnp.maximum(x, 0) ** gamma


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
    x0, mu, sigma, gamma = components(x0=x0, mu=MayVary(mu), sigma=sigma, gamma=gamma)
    check_not_negative(x0=x0, gamma=gamma)
    drift, diffusion = Partial(proportional, mu), Partial(_power, sigma, gamma)
    return SDE(drift, diffusion, x0, t1, correlation=correlation)


def _lines(spots: Numbers, vols: Numbers) -> Numbers:
    """The volatility in each cell of spots, as (times, intercept or slope, *surfaces, cells).

    It is flat in the two outer cells. A step looks up just two numbers, so its adjoint is four
    times as fast as that of `jnp.interp`.
    """
    xp = checks.namespace(spots, vols)
    slopes = xp.pad(xp.diff(vols) / xp.diff(spots), [(0, 0)] * (vols.ndim - 1) + [(1, 1)])
    starts = xp.concatenate([vols[..., :1], vols], axis=-1)
    return xp.moveaxis(xp.stack([starts - slopes * xp.append(spots[0], spots), slopes]), -2, 0)


def _local(times: Array, spots: Array, lines: Array, t: Array, x: Array) -> Array:
    passed = jnp.clip((t - times[:-1]) / jnp.diff(times), 0, 1)
    weights = -jnp.diff(passed, prepend=1, append=0)
    now = jnp.sum(weights[:, None] * lines.reshape(len(times), -1), axis=0).reshape(2, -1)
    rows = np.arange(0, now.shape[1], len(spots) + 1).reshape(lines.shape[2:-1])
    cell = rows + jnp.sum(jnp.asarray(x)[..., None] > spots, axis=-1)
    intercept, slope = (
        table.at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False) for table in now
    )
    return (intercept + slope * x) * x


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
    check_not_negative(vols=vols)
    x0, mu, _ = components(x0=x0, mu=MayVary(mu), vols=np.zeros(vols.shape[:-2]))
    drift, diffusion = Partial(proportional, mu), Partial(_local, times, spots, _lines(spots, vols))
    knots = checks.namespace(times, t1).clip(times, 0, checks.floats("t1", t1, 0))
    return SDE(drift, diffusion, x0, t1, correlation=correlation, breaks=knots)

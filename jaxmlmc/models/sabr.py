"""The SABR model of Hagan, Kumar, Lesniewski and Woodward, *Managing smile risk*.

The volatility's step is exact. Given that, the forward is a CEV process on a random clock, and
y = F^(1 - beta) / (1 - beta) moves like a Brownian motion with a pull towards zero. Its step is

    y' = max(y + noise - pull, 0),

with the pull that keeps the mean of F exactly, however close y is to zero. So absorption costs no
order of convergence, and the step is continuous in every parameter.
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
from jaxmlmc._support.types import ArrayLike, Scalar
from jaxmlmc.equations.sde import SDE
from jaxmlmc.models.parameters import (
    check_correlation,
    check_not_negative,
    check_positive,
    constant,
    scalars,
)
from jaxmlmc.schemes import Scheme, Traits
from jaxmlmc.schemes.exact import mean_growth

_NEAREST = 1e4  # the greatest nearness. Beyond it a step keeps its mean, and loses some variance.
_LEAST_POWER = 1e-6  # added to 1 - beta, so that the log-normal case is no special one


@functools.cache
def _pulls() -> Surface:
    """The pull over y, times sqrt(1 + nearness) / nearness, against 1 / (1 + log(1 + nearness)).

    The *nearness* to zero is the step's variance over y^2 (1 - beta). The parameter is 1 - beta.
    """

    def exact(power: np.ndarray, place: np.ndarray) -> np.ndarray:
        nearness = np.expm1(1 / place - 1)
        variance, rate = power * nearness, 1 + 1 / power

        def shortfall(pull: np.ndarray) -> np.ndarray:
            """Minus log E[F' / F], by the trapezoidal rule in log(y' / y) around its peak."""
            peak = (1 - pull + np.sqrt((1 - pull) ** 2 + 4 * rate * variance)) / 2
            width = (rate + peak**2 / variance) ** -0.5
            v = np.log(peak) + width * np.linspace(-24, 8, 129)[:, None, None]
            logs = rate * v - (np.expm1(v) + pull) ** 2 / (2 * variance)
            return -np.logaddexp.reduce(logs) - np.log(width / 4 / np.sqrt(math.tau * variance))

        return bisected(shortfall, 0.0, 10 * nearness**0.5) * np.sqrt(1 + nearness) / nearness

    return Surface.fit(exact, (0.0, 1.001, 16), (1 / (1 + math.log1p(_NEAREST)), 1.0, 20))


class Absorbing(Scheme):
    nu: Scalar
    rho: Scalar
    beta: Scalar

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: None) -> Array:
        (forward, sigma), nu, rho = x, self.nu, self.rho
        walked = dw[1] - nu * h / 2
        growth = mean_growth(nu * walked)
        after = sigma + sigma * nu * walked * growth
        # The root of the mean integral of sigma^2 given both ends, over the first sigma.
        spread = jnp.sqrt(h * growth * (1 + nu * walked * growth / 2) * jnp.exp(nu**2 * h / 3))
        z = rho * walked * growth / spread + jnp.sqrt(1 - rho**2) * dw[0] / jnp.sqrt(h)
        return jnp.stack([self._forward(forward, sigma * spread, z), after])

    def _forward(self, forward: Array, spread: Array, z: Array) -> Array:
        """A step of dF = F^beta dW, in which W moves by `spread * z`."""
        power, is_alive = 1 - self.beta + _LEAST_POWER, forward > 0
        log_vol = jnp.log(spread) - power * jnp.log(jnp.where(is_alive, forward, 1))
        vol = jnp.exp(jnp.minimum(log_vol, jnp.log(_NEAREST / 2 / power) / 2))
        # The pull is weaker further from zero, which spreads the paths.
        vol *= jnp.sqrt(1 + (1 - power) / 2 * (1 - 1 / (1 + power * vol**2)))
        nearness = power * vol**2
        pull = _pulls()(power, 1 / (1 + jnp.log1p(nearness))) * vol**2 / jnp.sqrt(1 + nearness)
        move = power * (vol * z - pull)
        grown = forward * jnp.exp(jnp.log1p(jnp.where(move > -1, move, 0)) / power)
        return jnp.where(move > -1, grown, 0)

    def traits(self, sde: SDE) -> Traits:
        return Traits(is_stable=True, is_smooth=True, is_the_model=True)


def _diffusion(nu: Array, rho: Array, beta: Array, t: Array, x: Array) -> Array:
    own = jnp.where(x[0] > 0, x[1] * jnp.where(x[0] > 0, x[0], 1) ** beta, 0)
    return jnp.array([[jnp.sqrt(1 - rho**2) * own, rho * own], [0, nu * x[1]]])


@entry_point
def sabr(
    f0: ArrayLike, sigma0: ArrayLike, nu: ArrayLike, rho: ArrayLike, beta: ArrayLike, t1: ArrayLike
) -> SDE:
    """The SABR model, dF = sigma F^beta dW_1 with d sigma = nu sigma dW_2. Its state is (F, sigma).

    The forward F stays at zero once it gets there. The steps have weak order 1, and beta is 1.

    Args:
        f0, sigma0: the first forward and the first volatility, which are positive.
        nu: the volatility of the volatility.
        rho: the correlation of W_1 and W_2.
        beta: the power of the forward, from 0 to 1.
        t1: the final time.

    Returns:
        An `SDE`.

    Raises:
        ValueError: if a parameter is out of its range or is no scalar.

    Example:
        `jm.models.sabr(f0=0.05, sigma0=0.04, nu=0.4, rho=-0.3, beta=0.5, t1=5)`
    """
    f0, sigma0, nu, rho, beta = scalars(f0=f0, sigma0=sigma0, nu=nu, rho=rho, beta=beta)
    check_positive(f0=f0, sigma0=sigma0)
    check_not_negative(nu=nu)
    check_correlation(rho)
    if not checks.is_traced(beta) and not 0 <= beta <= 1:
        raise ValueError(f"beta must lie in [0, 1], got {beta}")
    diffusion, scheme = Partial(_diffusion, nu, rho, beta), Absorbing(nu, rho, beta)
    return SDE(Partial(constant, 0.0), diffusion, [f0, sigma0], t1, scheme=scheme)

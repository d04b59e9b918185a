"""The rough Bergomi model of Bayer, Friz and Gatheral, *Pricing under rough volatility*.

The variance is xi(t) exp(eta Y - eta^2 t^(2H) / 2), where Y is the integral of the kernel
K(t - s) = sqrt(2H) (t - s)^(H - 1/2) against a Brownian motion W. That kernel is taken as a sum of
exponentials, each of which is an Ornstein-Uhlenbeck factor. So the time is linear in the steps.

Much of Y comes from within the last step, however short that is. A price that took the variance at
one instant would therefore differ widely from level to level. Ours takes its *mean* over the step,
given the earlier increments of W. The rest is averaged out: jointly with W, the move of log S has
the true moments of up to third order, but for terms that are small beside h^(3/2).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxmlmc._backend.compiling import fresh_views
from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike, Numbers, PyTree, Scalar, Shape
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.equations.sde import SDE
from jaxmlmc.models.parameters import (
    Curve,
    MayVary,
    check_correlation,
    check_not_negative,
    check_positive,
    constant,
    scalars,
    value_at,
)
from jaxmlmc.schemes import Noise, Scheme, Traits
from jaxmlmc.schemes.exact import mean_growth

_SPACING = 1.4
_RATES = np.exp(np.arange(-1.5, 14.5, _SPACING))  # times t1. They serve steps down to t1 / 2^16.
_LAGS = 16  # steps, beyond which the kernel is as good as flat over each
_LEAST_REST = 1e-6  # of the price's variance, that its own noise has even if rho is 1
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def _factors(hurst: Scalar) -> tuple[Array, Array]:
    """The rates and the weights, for t1 = 1. They give the kernel to a thousandth of itself.

    A power is the integral of exp(-rate s) rate^(1/2 - H) / Gamma(1/2 - H) over log(rate), and this
    is the trapezoidal rule. One factor has the weight and the mean rate of all the slow ones.
    """
    power = 0.5 - hurst
    scale = jnp.sqrt(2 * hurst) * _SPACING * jnp.exp(-lax.lgamma(power + 1))
    slow = _RATES[0] ** power / (_SPACING * mean_growth(_SPACING * power))
    slow_rate = power * _RATES[0] ** (power + 1) / jnp.expm1(_SPACING * (power + 1)) / slow
    rates = fresh_views(_RATES)
    return jnp.append(slow_rate, rates), scale * jnp.append(slow, power * rates**power)


class _Kernel(NamedTuple):
    """All that a step needs of the kernel, for steps of length 1."""

    rates: Array
    weights: Array
    unresolved: Array  # the variance of Y in a step, given the earlier increments
    lag_weights: Numbers  # of a quadrature of K over the pairs of times in one step
    covariances: Array  # of that unresolved part, at those lags
    last: Array  # the weight of the last increment in Y at the step's end
    remainder: Scalar  # the deviation of Y there, given all the increments

    @classmethod
    def of(cls, hurst: Scalar) -> "_Kernel":
        power, root = hurst + 0.5, jnp.sqrt(2 * hurst)
        twice_integrated = np.arange(1.0, _LAGS + 2) ** (power + 1) * root / (power * (power + 1))
        means = jnp.diff(
            twice_integrated, 2, prepend=0
        )  # of K, between a step and each earlier one
        unresolved = (_LAGS + 0.5) ** (2 * hurst) - jnp.sum(means**2)
        # Half the variance of a change of Y over the lag 1, as in Mandelbrot and Van Ness.
        gammas = jnp.exp(2 * lax.lgamma(power) - lax.lgamma(2 * hurst + 1))
        change = hurst * gammas / jnp.sin(np.pi * hurst)
        nodes = (_NODES + 1) / 2
        lags = nodes ** (2 / power)
        lag_weights = _WEIGHTS * nodes * (1 - lags) * root / power
        earlier = hurst / 6 * jnp.sum(np.arange(1.5, _LAGS) ** (2 * hurst - 3))
        return cls(
            *_factors(hurst),
            unresolved,
            lag_weights,
            unresolved - change * lags ** (2 * hurst),
            root / power,
            (0.5 - hurst) * jnp.sqrt(power**-2 + earlier),
        )


_kernel_of = jax.jit(_Kernel.of)


def _compensated(linear: Scalar, square: Scalar, z: Array) -> Array:
    """A quadratic in a standard normal, less the constant that makes its exponential's mean 1."""
    square = jnp.minimum(square, 0.25)  # or a positive rho could leave no mean
    return z * (linear + square * z) - (linear**2 / (1 - 2 * square) - jnp.log1p(-2 * square)) / 2


class _Instant(Noise):
    """The standard normal behind the remainder of Y, which only the state's variance takes."""

    def normals(self, sde: SDE) -> Shape:
        return ()


class Averaging(Scheme):
    xi: PyTree
    eta: Scalar
    hurst: Scalar
    rho: Scalar
    span: Scalar  # the model's t1, which sets the factors' rates
    kernel: PyTree = None

    def init(self, sde: SDE) -> "Averaging":
        return self.replace(kernel=_kernel_of(self.hurst))

    def noise(self, sde: SDE) -> Noise:
        return _Instant()

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: Array) -> Array:
        kernel, eta, hurst, factors = self.kernel, self.eta, self.hurst, x[3:]
        rates, weights = kernel.rates * h / self.span, kernel.weights * self.span ** (hurst - 0.5)
        fading, size, (own, z) = mean_growth(-rates), eta * h**hurst, dw / jnp.sqrt(h)
        resolved = eta**2 * (t + h / 2) ** (2 * hurst) - size**2 * kernel.unresolved
        mean = jnp.exp(eta * jnp.sum(fading * factors) - jnp.maximum(resolved, 0) / 2)
        move = self._move(value_at(t + h / 2, self.xi) * h * mean, size, z, own)

        # The variance at the step's end is that of the hybrid scheme of Bennedsen, Lunde and
        # Pakkanen, *Hybrid scheme for Brownian semistationary processes*.
        factors += factors * jnp.expm1(-rates)
        exponent = eta * jnp.sum(factors) + size * (kernel.last * z + kernel.remainder * noise)
        instant = jnp.exp(exponent - eta**2 * (t + h) ** (2 * hurst) / 2)
        ends = jnp.stack([x[0] + x[0] * jnp.expm1(move), instant, mean])
        return jnp.append(ends, factors + weights * fading * dw[1])

    def _move(self, variance: Scalar, size: Scalar, z: Array, own: Array) -> Array:
        """The change of log S: a quadratic in z, and one in `own` whose variance depends on z."""
        kernel, rho = self.kernel, self.rho
        # The integrals of K E[v^(1/2) v^(2 power)] over pairs of times, up to factors of `tied`.
        paired = lambda power: (
            size * jnp.sum(kernel.lag_weights * jnp.exp(power * size**2 * kernel.covariances))
        )
        tied, bend = rho * jnp.exp(-(size**2) * kernel.unresolved / 8), paired(0)
        rest = jnp.maximum(1 - tied**2 * (1 + bend**2 / 2), _LEAST_REST)
        slope = jnp.minimum((bend + tied**2 * (paired(1 / 4) - 2 * bend)) / rest, 2 * bend)
        of_z = tied**2 * (bend + bend**3 / 3) + rest * slope * (1 + bend * slope / 2)
        skew = 3 * tied * (paired(1 / 2) - of_z) / rest**1.5 * jnp.exp(-3 / 8 * slope**2)
        share = 2 * jnp.sin(jnp.arcsin(jnp.clip(skew / 8**0.5, -0.95, 0.95)) / 3)  # that is squared

        # The drift of log S is minus half the variance's integral, which moves with the noise too.
        # `other` gives a part of its covariances with z and with the move. These add the rest.
        spread = jnp.sqrt(variance)
        of_drift = spread * (bend - rest * slope) / 2
        lacking = -spread * tied * (paired(1 / 2) - bend * (1 + rest * slope**2 / 2))
        rest = jnp.maximum(rest + lacking, _LEAST_REST)

        other = spread * jnp.sqrt(rest) * jnp.exp(slope * z / 2 - slope**2 / 4)
        first = _compensated(spread * (tied - of_drift), spread * tied * bend / 2, z)
        return first + _compensated(other * jnp.sqrt(1 - share**2), other * share / 2**0.5, own)

    def weak_order(self, sde: SDE) -> float:
        """Gassiat, *Weak error rates of numerical schemes for rough volatility*, has 3H + 1/2."""
        return 2 / 3

    def traits(self, sde: SDE) -> Traits:
        return Traits(is_stable=True, is_smooth=True, is_the_model=True)


def _diffusion(xi: PyTree, rho: Array, t: Array, x: Array) -> Array:
    """That of the price, which is all that a bridge needs. The variance has none that is finite."""
    loadings = x[0] * jnp.sqrt(value_at(t, xi) * x[2]) * jnp.stack([jnp.sqrt(1 - rho**2), rho])
    return (np.arange(len(x)) == 0)[:, None] * loadings


@entry_point
def rough_bergomi(
    s0: ArrayLike, xi: Curve, eta: ArrayLike, hurst: ArrayLike, rho: ArrayLike, t1: ArrayLike
) -> SDE:
    """The rough Bergomi model, dS = sqrt(v) S dW_1, whose log-variance is a fractional process.

    v(t) is xi(t) exp(eta Y - eta^2 t^(2H) / 2), where Y is sqrt(2H) times the integral of
    (t - s)^(H - 1/2) dW_2. The price is `x[0]`, and `x[1]` is v / xi. The rest of the state holds
    the memory of W_2. The bias falls at least like h^(3H + 1/2), but beta is only 2H.

    Args:
        s0: the first price, which has no drift. So it is a forward.
        xi: the forward variance, E[v(t)]: a number, or a function of t.
        eta: the volatility of the variance.
        hurst: H, above 0 and at most 1/2. The lower it is, the rougher is the variance.
        rho: the correlation of W_1 and W_2. If it is positive, the price is no true martingale.
        t1: the final time.

    Returns:
        An `SDE`.

    Raises:
        ValueError: if a parameter is out of its range or is no scalar.

    Example:
        `jm.models.rough_bergomi(s0=1, xi=0.235**2, eta=1.9, hurst=0.07, rho=-0.9, t1=1)`
    """
    s0, xi, eta, hurst, rho, t1 = scalars(
        s0=s0, xi=MayVary(xi), eta=eta, hurst=hurst, rho=rho, t1=t1
    )
    check_positive(s0=s0, t1=t1, **{} if isinstance(xi, Traced) else {"xi": xi})
    check_not_negative(eta=eta)
    check_correlation(rho)
    if not checks.is_traced(hurst) and not 0 < hurst <= 0.5:
        raise ValueError(f"hurst must be above 0 and at most 0.5, got {hurst}")
    x0, scheme = [s0, 1.0, 1.0, *[0.0] * (1 + len(_RATES))], Averaging(xi, eta, hurst, rho, t1)
    return SDE(Partial(constant, 0.0), Partial(_diffusion, xi, rho), x0, t1, scheme=scheme)

"""Steps for the square-root process of Cox, Ingersoll and Ross, and for Heston's model.

As in Andersen, *Efficient simulation of the Heston stochastic volatility model*, the next variance
has the true conditional mean and variance. But in place of his two laws it has one,

    v' = mean * y^2 / E[y^2],    y = max(B + q z, 0),    q = deviation / mean,

for the step's own normal z. So it is never negative, levels can share z, and it is continuously
differentiable in z and in every parameter. Its exponential moments are known, which makes the
price an exact martingale. Far from zero it is Milstein's step.
"""

import functools
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._backend import mark_shared
from jaxmlmc._backend.compiling import cached_jit
from jaxmlmc._support.polynomials import horner
from jaxmlmc._support.roots import safe_sqrt
from jaxmlmc._support.types import PyTree, Scalar
from jaxmlmc.equations.sde import SDE
from jaxmlmc.schemes.exact import mean_growth
from jaxmlmc.schemes.protocol import NamedScheme, Noise, Traits

_LARGEST_Q = 300.0  # beyond it, fewer than one step in 30,000 leaves zero
_SMALLEST_Q = 0.1  # below it, zero is 20 deviations away
_OPERATIONS = 150  # for each component. A step takes about five times as long as a plain one.


def _cdf(x: Array) -> Array:
    return lax.erfc(-x / 2**0.5) / 2


@functools.cache
def _centre_coefficients() -> np.ndarray:
    """A fit of B to the q that it gives. The variance is right to 1e-3, and exact as q -> 0."""
    b = np.r_[np.linspace(-4.2, 4, 400), np.geomspace(4, 100, 50)]
    cdf, density = np.vectorize(math.erfc)(-b / 2**0.5) / 2, np.exp(-(b**2) / 2) / math.tau**0.5
    second = (1 + b**2) * cdf + b * density
    square = ((3 + 6 * b**2 + b**4) * cdf + (5 * b + b**3) * density) / second**2 - 1
    s = 1 / (1 + np.log1p(square))
    scaled = b * np.sqrt(square * s / (1 + square))
    return np.polynomial.polynomial.polyfit(2 * s - 1, (scaled - 2) / (1 - s), 11)


def _centre(q: Array) -> Array:
    s = 1 / (1 + jnp.log(1 + q * q))
    return (2 + (1 - s) * horner(_centre_coefficients(), 2 * s - 1)) * jnp.sqrt((1 + q * q) / s)


class Law(NamedTuple):
    """The law of the next variance."""

    mean: Array
    spread: Array  # its standard deviation, over xi
    q: Array
    centre: Array  # B
    distance: Array  # B / q: how far z may fall before y is zero
    norm: Array  # E[y^2]

    @classmethod
    def after(cls, v: Array, h: Scalar, inflow: Array, kappa: Array, xi: Array) -> "Law":
        """The law after a step of dv = (inflow - kappa v) dt + xi sqrt(v) dW."""
        span = h * mean_growth(-kappa * h)
        mean = jnp.maximum(v + (inflow - kappa * v) * span, 0)
        spread = safe_sqrt(jnp.maximum(span * (mean - inflow * span / 2), 0))
        q = jnp.minimum(xi * spread / jnp.where(mean > 0, mean, 1), _LARGEST_Q)
        mean, spread, q = mark_shared((mean, spread, q))
        centre = mark_shared(_centre(q))
        distance = centre / jnp.maximum(q, _SMALLEST_Q)
        density = jnp.exp(-(distance**2) / 2) / math.tau**0.5
        norm = (centre**2 + q**2) * _cdf(distance) + centre * q * density
        return cls(mean, spread, q, centre, distance, mark_shared(norm))

    def sample(self, z: Array) -> Array:
        return self.mean * jnp.maximum(self.centre + self.q * z, 0) ** 2 / self.norm

    def martingale(self, weight: Array, z: Array) -> Array:
        """weight * (v' - mean) / xi, less the constant that makes its exponential's mean 1."""
        weight = weight * self.spread / self.norm
        # On a long step with a positive correlation, that mean could be infinite.
        weight = weight / jnp.maximum(1, 6 * weight * self.q)
        linear, square, z = weight * self.centre, weight * self.q, jnp.maximum(z, -self.distance)
        width = lax.rsqrt(1 - 2 * square)
        # Far from zero this is the whole constant. As a number near 1, its rounding would add up.
        free = 2 * (linear * width) ** 2 - jnp.log1p(-2 * square) / 2
        at_zero = _cdf(-self.distance) * jnp.exp(jnp.minimum(-linear * self.distance - free, 60))
        return z * (2 * linear + square * z) - free - jnp.log(at_zero + _cdf(self.distance * width))


def _rates(sde: SDE, t: Scalar, at_zero: Array) -> tuple[Array, Array, Array]:
    """The drift where the variance is zero; minus its slope, and the diffusion, where it is one."""
    ones = jnp.ones(at_zero.shape)
    return sde.a(t, at_zero), -sde.drift_slope(t, ones, ones), sde.b(t, ones)


class Quadratic(NamedScheme):
    """The step of `models.cir`, and the base of the others."""

    name = "cir"
    variances: ClassVar[slice] = slice(None)  # the components that follow a square-root process

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: PyTree) -> Array:
        inflow, kappa, xi = _rates(sde, t, jnp.zeros(x.shape))
        z = jnp.where(xi < 0, -dw, dw) / jnp.sqrt(h)
        return Law.after(x, h, inflow, kappa, jnp.where(xi < 0, -xi, xi)).sample(z)

    def traits(self, sde: SDE) -> Traits:
        return Traits(is_stable=True, is_smooth=True, operations=_OPERATIONS * sde.x0.size)

    def terms(self, sde: SDE) -> Array:
        """(v0, inflow, kappa, xi, t1) of each square-root component."""
        found = (jnp.asarray(sde.x0), *_rates(sde, 0.0, jnp.zeros(sde.x0.shape)))
        return jnp.stack(jnp.broadcast_arrays(*(x.ravel()[self.variances] for x in found), sde.t1))

    def has_wild_slopes(self, sde: SDE) -> bool:
        """Whether a path's derivative has an infinite variance that a run would soon meet.

        It is infinite below 2 inflow / xi^2 = 1/2, and shows below 1/3.
        """
        _, inflow, _, xi, _ = map(np.asarray, cached_jit(type(self).terms)(self, sde))
        return bool(np.any(2 * inflow < xi**2 / 3))


class Heston(Quadratic):
    """The step of `models.heston`."""

    name, variances = "heston", slice(1, 2)

    def noise(self, sde: SDE) -> Noise:
        return Noise()

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: PyTree) -> Array:
        (mu, inflow), (_, kappa), (_, xi) = _rates(sde, t, jnp.array([1.0, 0]))
        # The price's own normal is at right angles to the variance's, even if rho is 1.
        root = jax.vmap(sde.correlation.mix, 1, 1)(jnp.eye(2))
        across = jnp.stack([root[1, 1], -root[1, 0]])
        axes = root[1], across * jnp.where(jnp.sum(across * root[0]) < 0, -1, 1)
        z = jnp.sum(axes[0] * noise[:2])
        growth, variance, free = _heston((mu, inflow, kappa, xi), correlation_of(sde), x[1], h, z)
        own, share = self.own_noise(axes, noise, xi * jnp.sqrt(h), (x[1] + variance) / 2)
        growth += safe_sqrt(free) * own
        return jnp.stack([_grown(x[0], growth - share * free / 2), variance])

    def own_noise(
        self, axes: tuple[Array, Array], noise: Array, reach: Scalar, variance: Array
    ) -> tuple[Array, Scalar]:
        """The noise that the price does not share with the variance.

        Args:
            axes: the weights of the Brownian normals in the variance's normal, and in the price's.
            reach: xi sqrt(h).
            variance: its mean over the step.

        Returns:
            A normal of mean zero, and its variance.
        """
        return jnp.sum(axes[1] * noise), 1


class ConditionalHeston(Quadratic):
    """The step of the SDE that `paths.conditional_heston` makes."""

    name, variances = "heston given its variance", slice(1, 2)

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: PyTree) -> Array:
        (mu, inflow, _), (_, kappa, _), ((rho,), (xi,), _) = _rates(sde, t, jnp.array([1.0, 0, 0]))
        growth, variance, free = _heston((mu, inflow, kappa, xi), rho, x[1], h, dw[0] / jnp.sqrt(h))
        return jnp.stack([_grown(x[0], growth), variance, x[2] + free])


def correlation_of(heston: SDE) -> Array:
    """The model's rho."""
    return heston.correlation.times(jnp.array([1.0, 0]))[1]


def _heston(
    rates: tuple[Array, ...], rho: Array, v: Array, h: Scalar, z: Array
) -> tuple[Array, Array, Array]:
    """One step, given the normal z that drives the variance.

    Returns:
        The logarithm of the price's mean growth, the next variance, and the variance that is left
        in the price's logarithm.
    """
    mu, inflow, kappa, xi = rates
    z, rho, xi = (jnp.where(xi < 0, -value, value) for value in (z, rho, xi))
    law = Law.after(v, h, inflow, kappa, xi)
    after = mark_shared(law.sample(z))
    # The variance's integral is linear in its two ends, as under Ornstein-Uhlenbeck dynamics.
    end = h * mean_growth(-kappa * h) / (1 + jnp.exp(-kappa * h))  # tanh(kappa h / 2) / kappa
    area = lambda after: inflow * h * h * _lag(kappa * h) + end * (v + after)
    # By the SDE, the integral of sqrt(v) dW is this multiple of (v' - mean) / xi, and a remainder.
    multiple = 1 + kappa * end
    remainder = jnp.maximum(area(law.mean) - (multiple * law.spread) ** 2, 0)
    tied = law.martingale(rho * (multiple - rho * end * xi / 2), z)
    return mark_shared(mu * h + tied), after, (1 - rho**2) * area(after) + rho**2 * remainder


def _grown(price: Array, growth: Array) -> Array:
    """price * exp(growth). On short steps, `exp` would round the same way each time."""
    return jnp.where(growth > -0.5, price + price * jnp.expm1(growth), price * jnp.exp(growth))


def _lag(x: Array) -> Array:
    """(x - 2 tanh(x / 2)) / x^2."""
    small = jnp.abs(x) < 0.3
    safe = jnp.where(small, 1, x)
    series = x / 12 * horner([1, -1 / 10, 17 / 1680], x * x)
    return jnp.where(small, series, (safe - 2 * jnp.tanh(safe / 2)) / safe**2)

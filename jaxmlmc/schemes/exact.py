"""Exact steps of linear SDEs.

The kind of an SDE is read from the traces of its coefficients, so one that is written by hand gets
these steps just as a model does. Coefficients that depend on time are frozen over each step, which
then has weak order 1, unless `averaged` gives these schemes their means.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support.types import PyTree, Scalar
from jaxmlmc._tracing.calls import of_floats, structure_of
from jaxmlmc._tracing.dependence import Dependence
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.equations.correlation import cholesky, product
from jaxmlmc.equations.sde import SDE
from jaxmlmc.schemes.euler import euler
from jaxmlmc.schemes.protocol import NamedScheme, Noise, Traits

SOLVABLE = (
    "a constant drift and diffusion; or a drift and a diffusion proportional to each component; or "
    "a linear drift and a constant diffusion"
)
_SOLVED = Traits(needs_pilot=False, is_stable=True, componentwise=True, monotone=True)
_SERIES_BELOW = 1e-3  # where four terms of `mean_growth` are exact even in float64


class Exact(NamedScheme):
    def weak_order(self, sde: SDE) -> float:
        return math.inf if sde.is_autonomous else 1.0


class Brownian(Exact):
    """The step of dX = mu dt + sigma dW."""

    name = "brownian"

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: None) -> Array:
        return euler(sde, t, x, h, dw)

    def traits(self, sde: SDE) -> Traits:
        return dataclasses.replace(_SOLVED, exact_bridges=True, gaussian="state")


class Lognormal(Exact):
    """The step of dX = mu X dt + sigma X dW."""

    name = "lognormal"

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: None) -> Array:
        ones = jnp.ones(x.shape)
        mu, sigma = sde.a(t, ones), sde.b(t, ones)
        return x * jnp.exp((mu - sigma**2 / 2) * h + sigma * dw)

    def traits(self, sde: SDE) -> Traits:
        return dataclasses.replace(_SOLVED, gaussian="logarithm")


class Reverting(Exact):
    """The step of Ornstein and Uhlenbeck's dX = kappa (theta - X) dt + sigma dW."""

    name = "reverting"

    def noise(self, sde: SDE) -> Noise | None:
        return None if sde.correlation.is_identity else Noise()

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: PyTree) -> Array:
        zeros = jnp.zeros(x.shape)
        rate = h * jax.jvp(lambda x: sde.a(t, x), (zeros,), (jnp.ones(x.shape),))[1]
        spread = jnp.sqrt(mean_growth(2 * rate))
        if sde.correlation.is_identity:
            kick = spread * dw
        else:  # components that revert at different rates are less correlated than their noise
            shared = mean_growth(rate + rate[:, None]) / spread / spread[:, None]
            root = cholesky(sde.correlation.matrix_of(x.size) * shared)
            kick = spread * jnp.sqrt(h) * product(root, noise)
        return x + (sde.a(t, x) * h * mean_growth(rate) + sde.b(t, zeros) * kick)

    def traits(self, sde: SDE) -> Traits:
        return Traits(is_stable=True, componentwise=sde.correlation.is_identity, gaussian="state")


def mean_growth(rate: Scalar) -> Array:
    """(exp(rate) - 1) / rate, with its derivatives at zero."""
    small = jnp.abs(rate) < _SERIES_BELOW
    safe = jnp.where(small, 1, rate)
    return jnp.where(small, 1 + rate / 2 * (1 + rate / 3 * (1 + rate / 4)), jnp.expm1(safe) / safe)


def linear_scheme(sde: SDE) -> Exact | None:
    """The step that solves a traced SDE, if its traces prove that there is one."""
    drift, diffusion = (structure_of(f).dependence(1) for f in (sde.drift, sde.diffusion))
    if drift == diffusion == Dependence.NONE:
        return Brownian()
    if sde.structure == "matrix" or sde.driven is not None:
        return None
    if drift == diffusion == Dependence.PROPORTIONAL:
        return Lognormal()
    return Reverting() if drift <= Dependence.LINEAR and diffusion == Dependence.NONE else None


def in_standard_form(sde: SDE) -> SDE:
    """The SDE with the drift 0 x in place of a written zero, if that makes it geometric.

    A zero that is a JAX array may be a parameter, which must keep its derivative.
    """
    drift = sde.drift
    assert isinstance(drift, Traced)
    is_constant = not (drift.structure.reads(0) or drift.structure.reads(1))
    if not is_constant or structure_of(sde.diffusion).dependence(1) != Dependence.PROPORTIONAL:
        return sde
    if not all(isinstance(number, np.ndarray) for number in drift.current().numbers):
        return sde
    with jax.ensure_compile_time_eval():
        is_zero = not np.any(drift(np.zeros(()), np.zeros(sde.x0.shape)))
    return sde.replace(drift=of_floats(lambda t, x: 0 * x, (), sde.x0.shape)) if is_zero else sde

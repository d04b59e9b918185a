"""Exact steps of linear SDEs, and steps in logarithms.

An SDE's law is read from the traces of its coefficients, so a user's own has it as a model does.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc import schemes
from jaxmlmc.correlation import cholesky, product
from jaxmlmc.noise.sources import Noise
from jaxmlmc.sde import SDE
from jaxmlmc.tracing.calls import of_floats, structure_of
from jaxmlmc.tracing.structure import Dependence
from jaxmlmc.tracing.traced import Traced

LAWS = {
    "brownian": "a constant drift and diffusion",
    "lognormal": "a drift and a diffusion proportional to each component",
    "reverting": "a drift linear in each component and a constant diffusion",
}


def law_of(sde: SDE) -> str | None:
    """Of a traced SDE, once its coefficients are frozen in time."""
    drift, diffusion = (structure_of(f).dependence(1) for f in (sde.drift, sde.diffusion))
    if drift == diffusion == Dependence.NONE:
        return "brownian"
    if sde.structure == "matrix" or sde.driven is not None:
        return None
    if drift == diffusion == Dependence.PROPORTIONAL:
        return "lognormal"
    return "reverting" if drift <= Dependence.LINEAR and diffusion == Dependence.NONE else None


def in_standard_form(sde: SDE) -> SDE:
    """With the drift 0 x in place of a written zero, if that makes it a geometric Brownian motion.

    A zero that is a JAX array may be a parameter, which must keep its derivative.
    """
    drift: Any = sde.drift
    assert isinstance(drift, Traced)
    is_constant = not (drift.structure.reads(0) or drift.structure.reads(1))
    if not is_constant or structure_of(sde.diffusion).dependence(1) != Dependence.PROPORTIONAL:
        return sde
    if not all(isinstance(number, np.ndarray) for number in drift.current().numbers):
        return sde
    with jax.ensure_compile_time_eval():
        is_zero = not np.any(drift(np.zeros(()), np.zeros(sde.x0.shape)))
    return sde.replace(drift=of_floats(lambda t, x: 0 * x, (), sde.x0.shape)) if is_zero else sde


def is_autonomous(sde: SDE) -> bool:
    return not any(structure_of(f).reads(0) for f in (sde.drift, sde.diffusion))


def summed_normals(noise: Noise) -> Array:
    """The independent standard normals behind a step's `dw`."""
    if "share" not in noise:
        return noise["brownian"].sum(axis=0) / len(noise["brownian"]) ** 0.5
    return (noise["brownian"].T * jnp.sqrt(noise["share"] / noise["share"].sum())).T.sum(axis=0)


def lognormal(sde: SDE, t: Any, x: Array, h: Any, dw: Array, noise: Noise) -> Array:
    ones = jnp.ones(x.shape)
    mu, sigma = sde.a(t, ones), sde.b(t, ones)
    return x * jnp.exp((mu - sigma**2 / 2) * h + sigma * dw)


def mean_growth(rate: Array) -> Array:
    """(exp(rate) - 1) / rate, with its derivatives at zero."""
    small = jnp.abs(rate) < 1e-3
    safe = jnp.where(small, 1, rate)
    return jnp.where(small, 1 + rate / 2 * (1 + rate / 3 * (1 + rate / 4)), jnp.expm1(safe) / safe)


def reverting(sde: SDE, t: Any, x: Array, h: Any, dw: Array, noise: Noise) -> Array:
    zeros = jnp.zeros(x.shape)
    rate = h * jax.jvp(lambda x: sde.a(t, x), (zeros,), (jnp.ones(x.shape),))[1]
    if sde.correlation.is_identity:
        kick = jnp.sqrt(mean_growth(2 * rate)) * dw
    else:  # components that revert at different rates are less correlated than their noise
        own = jnp.sqrt(mean_growth(2 * rate))
        shared = mean_growth(rate + rate[:, None]) / own / own[:, None]
        root = cholesky(jax.vmap(sde.correlation.times)(jnp.eye(x.size)) * shared)
        kick = own * jnp.sqrt(h) * product(root, summed_normals(noise))
    return x + (sde.a(t, x) * h * mean_growth(rate) + sde.b(t, zeros) * kick)


def brownian(sde: SDE, t: Any, x: Array, h: Any, dw: Array, noise: Noise) -> Array:
    return schemes.euler(sde, t, x, h, dw)


def logarithmic(sde: SDE, t: Any, x: Array, h: Any, dw: Array, noise: Noise) -> Array:
    """Milstein's step for z = log(X / x), by Itô's formula. No component ever changes its sign."""

    def diffusion(t: Any, z: Array) -> Array:
        state = x * jnp.exp(z)
        return (sde.b(t, state).T / state).T

    def drift(t: Any, z: Array) -> Array:
        state, b = x * jnp.exp(z), diffusion(t, z)
        variance = jnp.sum(b * jax.vmap(sde.correlation.times)(b), 1) if b.ndim == 2 else b * b
        return sde.a(t, state) / state - variance / 2

    logs = sde.replace(drift=drift, diffusion=diffusion, breaks=None, clock=None)
    return x + x * jnp.expm1(schemes.milstein(logs, t, jnp.zeros(x.shape), h, dw))

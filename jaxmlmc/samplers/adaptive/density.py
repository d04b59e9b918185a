"""The error density (16) of the Euler scheme, on states flattened to (d,)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc.equations.sde import SDE
from jaxmlmc.samplers.adaptive.duals import Duals

Field = Callable[[Array, Array], Array]


def drift(sde: SDE) -> Field:
    return lambda t, x: sde.a(t, x.reshape(sde.x0.shape)).ravel()


def half_covariance(sde: SDE) -> Field:
    """The paper's d = b C b^T / 2."""

    def d(t: Array, x: Array) -> Array:
        b = sde.b(t, x.reshape(sde.x0.shape))
        column = lambda unit: sde.covary(b, unit.reshape(sde.x0.shape)).ravel()
        return jax.vmap(column)(jnp.eye(x.size)) / 2

    return d


def generator(sde: SDE, field: Field) -> Field:
    """The operator of the backward equation (13): d/dt + a_j d_j + d_ij d_ij."""

    def applied(t: Array, x: Array) -> Array:
        transport = jax.jvp(field, (t, x), (jnp.ones_like(t), drift(sde)(t, x)))[1]
        curvature = jax.jacfwd(jax.jacfwd(field, 1), 1)(t, x)
        return transport + jnp.sum(curvature * half_covariance(sde)(t, x), axis=(-2, -1))

    return applied


def error_density(sde: SDE, t: Array, x: Array, duals: Duals) -> Array:
    """Equation (16) at (t_n, X(t_n)), with the duals at t_(n+1). Shape (m,)."""
    a, d = drift(sde), half_covariance(sde)
    # The last index of a field's gradient, contracted with the first of d.
    spread = lambda field: jnp.sum(jax.jacfwd(field, 1)(t, x)[..., None] * d(t, x), axis=-2)
    first = generator(sde, a)(t, x)
    if len(duals) == 1:  # the other terms are zero, or NaN where d is singular in time
        rate = jax.jvp(lambda t: d(t, x), (t,), (jnp.ones_like(t),))[1]
        return jnp.sum(first * duals[0], axis=1) / 2 + 0 * jnp.sum(rate)
    weights = first, generator(sde, d)(t, x) + 2 * spread(a), 2 * spread(d)
    terms = (jnp.sum(w * dual, axis=range(1, dual.ndim)) for w, dual in zip(weights, duals))
    return sum(terms) / 2  # type: ignore[return-value]

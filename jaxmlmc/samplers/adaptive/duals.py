"""The discrete duals (17)-(22): three derivatives of a path's value in its state at t_n."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc._support.types import ArrayLike, Function, PyTree
from jaxmlmc._tracing.dependence import is_piecewise_linear

# For m entries of the payoff and d components of the state: phi, (m, d); phi', (m, d, d); and
# phi'', (m, d, d, d). Those that are left off the end are zero.
Duals = tuple[Array, ...]
Map = Callable[[Array], Array]


def order_of(function: Map, x: Array) -> int:
    """How many of its first three derivatives may be other than zero."""
    return 1 if is_piecewise_linear(function, x) else 3


def derivatives(function: Map, x: Array, order: int = 3) -> Duals:
    """The first derivatives of a map from (d,) to (m,), which is traced only once."""

    def and_next(known: Callable[[Array], tuple[Array, ...]], _: int) -> Function:
        def last_and_all(x: Array) -> PyTree:
            return (found := known(x))[-1], found

        def more(x: Array) -> tuple[Array, ...]:
            highest, lower = jax.jacfwd(last_and_all, has_aux=True)(x)
            return *lower, highest

        return more

    return functools.reduce(and_next, range(order), lambda x: (function(x),))(x)[1:]


def _zeros(duals: Duals, order: int) -> Array:
    entries, size = duals[0].shape
    return jnp.zeros((entries, *[size] * order))


def padded(duals: Duals, order: int) -> Duals:
    return *duals, *(_zeros(duals, n + 1) for n in range(len(duals), order))


def _contract(dual: Array, derivative: Array) -> ArrayLike:
    """Sum the dual's first state index against the derivative's first, whose others go last."""
    widened = jnp.expand_dims(dual, range(dual.ndim, dual.ndim + derivative.ndim - 1))
    return sum(widened[:, j] * derivative[j] for j in range(len(derivative)))


def step_back(duals: Duals, dc: Duals) -> Duals:
    """The duals at t_n, from those at t_(n+1) and the derivatives of the step map c of (18).

    This is the chain rule. Contracting one index at a time keeps it to O(d^4). There must be no
    fewer duals than derivatives.
    """

    def chain(*orders: int) -> Array:
        """A dual, contracted with c's derivatives of these orders."""
        if len(orders) > len(duals) or max(orders) > len(dc):
            return _zeros(duals, sum(orders))
        return functools.reduce(_contract, (dc[n - 1] for n in orders), duals[len(orders) - 1])

    mixed = chain(1, 2)
    mixed += jnp.swapaxes(mixed, 1, 2) + jnp.moveaxis(mixed, 1, 3)
    return (
        chain(1),  # (17)
        chain(1, 1) + chain(2),  # (21)
        chain(1, 1, 1) + mixed + chain(3),  # (22)
    )[: len(duals)]

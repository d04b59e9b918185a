"""The discrete duals (17)-(22): three derivatives of a path's value in its state at t_n."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Duals(NamedTuple):
    """For m entries of the payoff and d components of the state."""

    first: Array  # phi, (m, d)
    second: Array  # phi', (m, d, d)
    third: Array  # phi'', (m, d, d, d)


def derivatives(function: Callable[[Array], Array], x: Array) -> Duals:
    """The first three derivatives of a map from (d,) to (m,), which is traced only once."""

    def and_next(known: Callable[[Array], tuple[Array, ...]]) -> Any:
        def last_and_all(x: Array) -> Any:
            return (found := known(x))[-1], found

        def more(x: Array) -> tuple[Array, ...]:
            highest, lower = jax.jacfwd(last_and_all, has_aux=True)(x)
            return *lower, highest

        return more

    return Duals(*and_next(and_next(and_next(lambda x: (function(x),))))(x)[1:])


def _contract(dual: Array, derivative: Array) -> Any:
    """Sum the dual's first state index against the derivative's first, whose others go last."""
    widened = jnp.expand_dims(dual, range(dual.ndim, dual.ndim + derivative.ndim - 1))
    return sum(widened[:, j] * derivative[j] for j in range(len(derivative)))


def step_back(duals: Duals, step: Callable[[Array], Array], x: Array) -> Duals:
    """The duals at t_n, from those at t_(n+1) and the step map c of (18) at x = X(t_n).

    This is the chain rule. Contracting one index at a time keeps it to O(d^4).
    """
    dc, ddc, dddc = derivatives(step, x)
    half = _contract(duals.second, dc)
    mixed = _contract(half, ddc)
    return Duals(
        _contract(duals.first, dc),  # (17)
        _contract(half, dc) + _contract(duals.first, ddc),  # (21)
        _contract(_contract(_contract(duals.third, dc), dc), dc)  # (22)
        + (mixed + jnp.swapaxes(mixed, 1, 2) + jnp.moveaxis(mixed, 1, 3))
        + _contract(duals.first, dddc),
    )

"""The discrete duals (17)-(22): three derivatives of a path's value in its state at t_n."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Duals(NamedTuple):
    """For m entries of the payoff and d components of the state."""

    first: Array  # phi, (m, d)
    second: Array  # phi', (m, d, d)
    third: Array  # phi'', (m, d, d, d)


def derivatives(function: Callable[[Array], Array], x: Array) -> Duals:
    """The first three derivatives of a map from (d,) to (m,)."""
    first = jax.jacfwd(function)
    second = jax.jacfwd(first)
    return Duals(first(x), second(x), jax.jacfwd(second)(x))


def step_back(duals: Duals, step: Callable[[Array], Array], x: Array) -> Duals:
    """The duals at t_n, from those at t_(n+1) and the step map c of (18) at x = X(t_n).

    The later duals are the Taylor coefficients of the value about c(x). Differentiating that
    cubic through c is the chain rule, which (17), (21) and (22) spell out.
    """
    after = step(x)

    def value(start: Array) -> Array:
        move = step(start) - after
        along = lambda tensor: jnp.sum(tensor * move, axis=-1)
        return along(duals.first + along(duals.second + along(duals.third) / 3) / 2)

    return derivatives(value, x)

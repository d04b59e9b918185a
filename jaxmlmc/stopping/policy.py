"""What the fit knows of each date, and the rule of exercise that follows from it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support import checks
from jaxmlmc._support.types import ArrayLike, Function, Numbers, PyTree, Shape
from jaxmlmc._tracing.states import StateTree
from jaxmlmc.payoffs.exercised import StoppingRule
from jaxmlmc.stopping.network import Network


class Prospect(NamedTuple):
    """What a state offers at one date."""

    reward: Array
    holding: Array  # the fitted value of holding on
    is_worth_a_look: Array  # whether any sensible holder might stop here

    @property
    def value(self) -> Array:
        return jnp.where(self.is_worth_a_look, jnp.maximum(self.reward, self.holding), self.holding)

    @property
    def stops(self) -> Array:
        return self.is_worth_a_look & (self.reward >= self.holding)


class Date(NamedTuple):
    """One point of the chain, or all of them along a first axis."""

    time: Numbers  # as the user counts it
    may_stop: Numbers  # False at a break, and at a start that is no date of exercise
    is_last: Numbers
    floor: Numbers  # the least reward at the last date. Nobody stops early for that or less.
    holding: Network

    def prospect(self, reward: Function, x: Array) -> Prospect:
        now = jnp.where(self.may_stop, reward(self.time, x), 0)
        holding = jnp.where(self.is_last, now, self.holding(jnp.append(x, now)))
        return Prospect(now, holding, ((now > self.floor) & self.may_stop) | self.is_last)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ExercisePolicy(StoppingRule):
    """When to exercise. `policy(t, x)` tells, and `payoffs.exercised` follows it.

    Attributes:
        times: the dates at which it may stop, in order. It always stops at the last.
    """

    times: np.ndarray
    _dates: Date  # those same dates
    _reward: Function  # that it was fitted to, traced
    _shape: Shape  # of the state as a vector
    _tree: StateTree | None

    def __call__(self, t: float, x: PyTree) -> Array:
        """Whether to exercise in this state, at the date that is nearest to t."""
        nearest = np.abs(self.times - checks.floats("t", t, 0)).argmin()
        date = jax.tree.map(lambda array: array[nearest], self._dates)
        if (tree := self._tree) is not None:
            x = tree.flatten("x", tree.leaves_of("x", x))
        stops = lambda x: date.prospect(self._reward, x).stops
        signature = "(d)->()" if self._shape else "()->()"
        return jnp.vectorize(stops, signature=signature)(jnp.asarray(x, float))

    def __repr__(self) -> str:
        return f"ExercisePolicy on {len(self.times)} dates up to {self.times[-1]:g}"

    def fits(self, shape: Shape, tree: StateTree | None) -> bool:
        return (shape, tree) == (self._shape, self._tree)

    def stops(self, xs: ArrayLike) -> Array:
        # The comparison stays outside the loop, where `greeks` can see that it is an indicator.
        prospects = jax.lax.map(lambda at: at[0].prospect(self._reward, at[1]), (self._dates, xs))
        return prospects.stops

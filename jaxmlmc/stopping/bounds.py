"""The sampler of the lower and the upper bound, which are the two entries of each sample.

Let V be the fitted value. The sum M of V(X_n) - E[V(X_n) | X_(n-1)] over the dates is a martingale,
and stays one if each expectation is replaced by a mean over inner branches. With reward R,

    E[R - M at the policy's stop]  <=  the true value  <=  E[max over the dates of R - M].

The upper bound is that of Rogers, *Monte Carlo valuation of American options*, and of Haugh and
Kogan. If V were true, neither sample would vary at all. The inner noise raises the upper bound, so
each level doubles the branches, as in Belomestny, Schoenmakers and Dickmann, *Multilevel dual
approach for pricing American style derivatives*. It also halves the steps, unless they are exact.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._backend import map_over_paths
from jaxmlmc._support.loops import get
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import Function, Index, Numbers, Words
from jaxmlmc.noise.keys import fold
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.batching import Batching
from jaxmlmc.samplers.kernel import Kernel
from jaxmlmc.samplers.protocol import Missed, Sampler, Traits
from jaxmlmc.samplers.uniform import Uniform
from jaxmlmc.stopping.chain import SPLITS, Branches, Chain
from jaxmlmc.stopping.fitting import Fit, expected_value
from jaxmlmc.stopping.policy import Date, Prospect
from jaxmlmc.stopping.problem import padded

_POLICY = POLICY.stopping
_SHAPE = (2,)


class _Walk(NamedTuple):
    """A batch at one date. Each array but the first is (martingales, paths).

    There are three martingales: from all the inner branches, and from each half of them.
    """

    states: Array
    martingale: Array
    has_stopped: Array
    lower: Array
    upper: Array

    def offered(self, prospect: Prospect, date: Date) -> "_Walk":
        """Nobody need stop early for the floor or less, so long as the last date pays that."""
        stops = prospect.stops & ~self.has_stopped
        at_best = jnp.maximum(prospect.reward, date.floor) - self.martingale
        return self._replace(
            has_stopped=self.has_stopped | stops,
            lower=jnp.where(stops, prospect.reward - self.martingale, self.lower),
            upper=jnp.where(prospect.is_worth_a_look, jnp.maximum(self.upper, at_best), self.upper),
        )


class _Kernel(Kernel):
    """Every level of `Bounds`. The tables of the dates are padded."""

    chain: Chain
    reward: Function
    dates: Date
    moves: Numbers
    halvings: Numbers  # of level 0's steps

    def sample(
        self, key: Words, level: Index, batch: Index, size: int, replicates: int | None = None
    ) -> tuple[Array, Array]:
        """The coarse value is the mean of the bounds from the two halves of the branches."""
        on = lambda steps: self._bounds(fold(key, batch), size, 1 << level, self.halvings + steps)
        if self.chain.is_exact:
            found = on(0)
            # The lower bound is linear in the martingale, so it needs no correction.
            fine, coarse = found[:, 0], jnp.stack([found[0, 0], found[1, 1:].mean(axis=0)])
            return fine, jnp.where(level > 0, coarse, 0)
        side = lambda n, both: both.at[n].set(on(level - n))
        both = lax.fori_loop(0, 1 + (level > 0), side, jnp.zeros((2, 2, 3, size)))
        return both[0, :, 0], both[1, :, 1:].mean(axis=1)

    def _bounds(self, key: Words, size: int, lots: Index, halvings: Index) -> Array:
        """(lower or upper, martingales, paths), with so many lots of inner branches."""
        inflation = 1.0 if self.inflation is None else self.inflation

        def advance(n: Index, walk: _Walk) -> _Walk:
            date, inner, outer = get(self.dates, n + 1), fold(key, 2 * n + 1), fold(key, 2 * n + 2)

            def add(lot: Index, sums: Array) -> Array:
                move = n, walk.states, Branches(inner, _POLICY.branches, lot), halvings
                is_in_half = np.arange(2)[:, None] == 2 * lot // lots
                return sums + is_in_half * expected_value(self.chain, self.reward, date, move)

            halves = lax.fori_loop(0, lots, add, jnp.zeros((2, size))) * 2 / lots
            states = self.chain.moved(n, walk.states, Branches(outer, 1, 0, inflation), halvings)
            prospect = self._prospects(date, states)
            increment = prospect.value - jnp.vstack([halves.mean(axis=0), halves])
            walk = walk._replace(states=states, martingale=walk.martingale + increment)
            return walk.offered(prospect, date)

        end = lax.fori_loop(0, self.moves, advance, self._start(fold(key, 0), size))
        # A comparison would hide a path that has become NaN.
        return jnp.stack([end.lower, end.upper]) + 0 * end.martingale

    def _start(self, key: Words, size: int) -> _Walk:
        """A random start is one more move, with branches of its own.

        At a certain start the holder waits, and `Fit.at_once` is the alternative.
        """
        states, zero = self.chain.starts(fold(key, 0), size), jnp.zeros((3, size))
        walk = _Walk(states, zero, zero > 0, zero, zero - jnp.inf)
        if self.chain.paths.sde.start is None:
            return walk
        date, others = get(self.dates, 0), self.chain.starts(fold(key, 1), size * _POLICY.starts)
        prospect, values = self._prospects(date, states), self._prospects(date, others).value
        martingale = zero + prospect.value - values.reshape(-1, size).mean(axis=0)
        return walk._replace(martingale=martingale).offered(prospect, date)

    def _prospects(self, date: Date, states: Array) -> Prospect:
        return map_over_paths(states.shape[-1], lambda x: date.prospect(self.reward, x), states)


class Bounds(Sampler):
    """The hierarchy of both bounds, for one fit."""

    fit: Fit

    @functools.cached_property
    def _kernel(self) -> Kernel:
        problem = self.fit.problem
        dates = jax.tree.map(lambda table: jnp.asarray(padded(table)), self.fit.dates)
        numbers = (np.array(n, np.int32) for n in (problem.moves, problem.halvings))
        return _Kernel(_SHAPE, problem.chain, problem.reward, dates, *numbers)

    @functools.cached_property
    def _traits(self) -> Traits:
        paths, holding = self.uniform().paths, self.fit.dates.holding
        weights = sum(matrix[0].size for matrix, _ in holding.layers) + holding.weights[0].size
        batching = Batching.of(paths.sde.x0.size, 2).slowed(paths.operations() + weights)
        batching = batching._replace(usual=_POLICY.lanes // _POLICY.branches)
        deepest = len(SPLITS) - 1 - self.fit.problem.halvings
        return Traits(_SHAPE, batching, deepest=deepest, unit=_POLICY.branches)

    def traits(self) -> Traits:
        return self._traits

    def on(self, level: int) -> Kernel:
        return self._kernel

    def cost(self, level: int) -> float:
        return self.fit.problem.steps(level) * (1 + _POLICY.branches * 2**level)

    def spec_of(self, level: int) -> Spec:
        """No checkpoint holds it, but hosts that share a run must know that it is the same."""
        return {"kind": "bounds", "paths": self.uniform(), "fit": self.fit.dates.holding.constant}

    def uniform(self) -> Uniform:
        return self.fit.problem.plain

    def missed(self, level: int) -> Missed:
        """These samples hardly spread, so their size stands in for the reward's spread."""
        spread, size = self.uniform().missed(level)
        return Missed(size=spread + size)

    def name_entry(self, entry: int) -> str:
        return ("the lower bound", "the upper bound")[entry]

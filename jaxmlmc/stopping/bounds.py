"""Samplers of the lower and the upper bound, which are the two entries of each sample.

Let V be the fitted value. The sum M of V(X_n) - E[V(X_n) | X_(n-1)] over the dates is a martingale,
and stays one if each expectation is replaced by a mean over inner branches. With reward R,

    E[R - M at the policy's stop]  <=  the true value  <=  E[max over the dates of R - M].

The upper bound is that of Rogers, *Monte Carlo valuation of American options*, and of Haugh and
Kogan. If V were true, neither sample would vary at all. The inner noise raises the upper bound, so
each level doubles the branches, as in Belomestny, Schoenmakers and Dickmann, *Multilevel dual
approach for pricing American style derivatives*. It also halves the steps, unless they are exact.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._backend import map_over_paths
from jaxmlmc._support.loops import get
from jaxmlmc._support.tree import Node, Spec
from jaxmlmc._support.types import Function, Index, Numbers, Scalar, Words
from jaxmlmc.noise.keys import fold
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.batching import Batching
from jaxmlmc.samplers.kernel import Kernel
from jaxmlmc.samplers.protocol import Missed, Sampler, Traits
from jaxmlmc.samplers.uniform import Uniform
from jaxmlmc.stopping.chain import SPLITS, Branches, Chain
from jaxmlmc.stopping.fitting import Fit, expected_value
from jaxmlmc.stopping.policy import Date, Prospect
from jaxmlmc.stopping.problem import MAX_DATES, padded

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
        """Nobody stops early for the floor or less. To keep that true, the bound may count on it."""
        stops = prospect.stops & ~self.has_stopped
        at_best = jnp.maximum(prospect.reward, date.floor) - self.martingale
        return self._replace(
            has_stopped=self.has_stopped | stops,
            lower=jnp.where(stops, prospect.reward - self.martingale, self.lower),
            upper=jnp.where(prospect.is_worth_a_look, jnp.maximum(self.upper, at_best), self.upper),
        )


class _Dual(Node):
    """A fit, as compiled code gets it."""

    chain: Chain
    reward: Function
    dates: Date
    moves: Numbers
    halvings: Numbers  # of level 0's steps

    @classmethod
    def of(cls, fit: Fit) -> "_Dual":
        problem, dates = fit.problem, jax.tree.map(padded, fit.dates)
        numbers = map(np.int32, (problem.moves, problem.halvings))
        return cls(problem.chain, problem.reward, jax.tree.map(jnp.asarray, dates), *numbers)

    def _prospects(self, date: Date, states: Array) -> Prospect:
        return map_over_paths(
            states.shape[-1], functools.partial(date.prospect, self.reward), states
        )

    def _start(self, key: Words, size: int) -> _Walk:
        """A random start is one more move, with branches of its own."""
        states, date = self.chain.starts(fold(key, 0), size), get(self.dates, 0)
        prospect, zero = self._prospects(date, states), jnp.zeros((3, size))
        martingale = zero
        if self.chain.paths.sde.start is not None:
            others = self.chain.starts(fold(key, 1), size * _POLICY.starts)
            martingale += prospect.value - self._prospects(date, others).value.reshape(
                -1, size
            ).mean(0)
        return _Walk(states, martingale, zero > 0, zero, zero - jnp.inf).offered(prospect, date)

    def bounds(
        self, key: Words, size: int, lots: Index, halvings: Index, inflation: Scalar
    ) -> Array:
        """(lower or upper, martingales, paths), with so many lots of inner branches."""
        halvings += self.halvings

        def advance(n: Index, walk: _Walk) -> _Walk:
            date, inner, outer = get(self.dates, n + 1), fold(key, 2 * n + 1), fold(key, 2 * n + 2)

            def add(lot: Index, sums: Array) -> Array:
                move = n, walk.states, Branches(inner, _POLICY.branches, lot), halvings
                halves = np.arange(2)[:, None] == 2 * lot // lots
                return sums + halves * expected_value(self.chain, self.reward, date, move)

            halves = lax.fori_loop(0, lots, add, jnp.zeros((2, size))) * 2 / lots
            states = self.chain.moved(
                n, walk.states, Branches(outer, inflation=inflation), halvings
            )
            prospect = self._prospects(date, states)
            increment = prospect.value - jnp.vstack([halves.mean(axis=0), halves])
            # What becomes of a path after the policy has stopped it matters only to the upper bound.
            walk = walk._replace(states=states, martingale=walk.martingale + increment)
            return walk.offered(prospect, date)

        end = lax.fori_loop(0, self.moves, advance, self._start(fold(key, 0), size))
        return jnp.stack([end.lower, end.upper])


class _OnDates(Kernel):
    """Every level of `Bermudan`. The coarse value is the mean of the two halves' bounds."""

    dual: _Dual

    def sample(
        self, key: Words, level: Index, batch: Index, size: int, replicates: int | None = None
    ) -> tuple[Array, Array]:
        inflation = 1.0 if self.inflation is None else self.inflation
        on = lambda steps: self.dual.bounds(fold(key, batch), size, 1 << level, steps, inflation)
        if self.dual.chain.is_exact:
            found = on(0)
            # The lower bound is linear in the martingale, so its correction is nothing.
            fine, coarse = found[:, 0], jnp.stack([found[0, 0], found[1, 1:].mean(axis=0)])
            return fine, jnp.where(level > 0, coarse, 0)
        side = lambda n, both: both.at[n].set(on(level - n))
        both = lax.fori_loop(0, 1 + (level > 0), side, jnp.zeros((2, 2, 3, size)))
        return both[0, :, 0], both[1, :, 1:].mean(axis=1)


class _OnMoreDates(Kernel):
    """One level of `American`. Its two policies' samples vary too little to need coupling."""

    fine: _Dual
    coarse: _Dual

    def sample(
        self, key: Words, level: Index, batch: Index, size: int, replicates: int | None = None
    ) -> tuple[Array, Array]:
        inflation = 1.0 if self.inflation is None else self.inflation
        of = lambda dual, n: dual.bounds(fold(fold(key, batch), n), size, 1, 0, inflation)[:, 0]
        fine = of(self.fine, 0)
        return fine, lax.cond(level > 0, lambda: of(self.coarse, 1), lambda: jnp.zeros_like(fine))


class _Bounds(Sampler):
    def fit(self, level: int) -> Fit:
        raise NotImplementedError

    def _traits(self, deepest: int) -> Traits:
        fit = self.fit(0)
        paths, holding = fit.problem.plain.paths, get(fit.dates.holding, 0)
        weights = sum(matrix.size for matrix, _ in holding.layers) + holding.weights.size
        batching = Batching.of(paths.sde.x0.size, 2).slowed(paths.operations() + weights)
        batching = batching._replace(usual=_POLICY.lanes // _POLICY.branches)
        return Traits(_SHAPE, batching, deepest=deepest, unit=_POLICY.branches)

    def spec_of(self, level: int) -> Spec:
        """No checkpoint holds it, but hosts that share a run must know that it is the same."""
        dates = self.fit(level).dates
        return {"kind": "bounds", "paths": self.uniform(), "values": dates.holding.constant}

    def uniform(self) -> Uniform:
        return self.fit(0).problem.plain

    def missed(self, level: int) -> Missed:
        """These samples hardly spread, so their size stands in for the reward's spread."""
        spread, size = self.uniform().missed(level)
        return Missed(size=spread + size)

    def name_entry(self, entry: int) -> str:
        return ("the lower bound", "the upper bound")[entry]


class Bermudan(_Bounds):
    """The bounds of one fit, on its own dates."""

    only: Fit

    def fit(self, level: int) -> Fit:
        return self.only

    @functools.cached_property
    def _kernel(self) -> Kernel:
        return _OnDates(_SHAPE, _Dual.of(self.only))

    def on(self, level: int) -> Kernel:
        return self._kernel

    def traits(self) -> Traits:
        return self._own_traits

    @functools.cached_property
    def _own_traits(self) -> Traits:
        return self._traits(len(SPLITS) - 1 - self.only.problem.halvings)

    def cost(self, level: int) -> float:
        problem = self.only.problem
        steps = 1 if problem.chain.is_exact else 2 ** (problem.halvings + level)
        return problem.moves * steps * (1 + _POLICY.branches * 2**level)


class American(_Bounds):
    """The bounds under exercise at any time. Each level has twice the dates, and a fit of its own.

    The steps shrink with the dates. So does the inner noise, so the branches need not grow.
    """

    fit_of: Callable[[int], Fit]  # a level's, which it keeps

    def fit(self, level: int) -> Fit:
        return self.fit_of(level)

    @functools.cached_property
    def _duals(self) -> Callable[[int], _Dual]:
        return functools.cache(lambda level: _Dual.of(self.fit(level)))

    def on(self, level: int) -> Kernel:
        return _OnMoreDates(_SHAPE, self._duals(level), self._duals(max(0, level - 1)))

    def traits(self) -> Traits:
        return self._own_traits

    @functools.cached_property
    def _own_traits(self) -> Traits:
        breaks = self.fit(0).problem.moves - _POLICY.first_dates
        deepest = ((MAX_DATES - breaks - 1) // _POLICY.first_dates).bit_length() - 1
        return self._traits(deepest)._replace(static_level=True)

    def cost(self, level: int) -> float:
        problem = self.fit(0).problem
        steps = 1 if problem.chain.is_exact else 2**problem.halvings
        return problem.moves * 2**level * steps * (1 + _POLICY.branches)

"""The jump-adapted coupling of Xia and Giles, *Multilevel path simulation for jump-diffusion SDEs*.

The fine and the coarse path share the times at which they may jump, and both step to each. So a
step is still a Brownian bridge, and the rates are those without jumps.

Under thinning the two could disagree on a jump, which would halve beta. As in the paper, they
decide together and a likelihood ratio corrects each. Ours decide by the mean of their chances, not
by one half, so the ratios are 1 + O(h). The same ratios carry the derivatives in the rate.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc.jumps import MAX_JUMPS, Jumps
from jaxmlmc.mesh import Times
from jaxmlmc.noise import draws
from jaxmlmc.noise.sources import Noise
from jaxmlmc.samplers.stepping import Pair, Paths, Walker
from jaxmlmc.support.fences import materialise
from jaxmlmc.support.lanes import across
from jaxmlmc.support.loops import UNROLLED, anywhere, until_idle

_SLIVER = 2.0**-40  # of a fine step. A piece of no length would have no derivative.
_STRAYED = 1.5  # a ratio, beyond which paths decide each for itself
_OF_SEGMENTS = ("normal", "uniform")


class Candidate(NamedTuple):
    """The next time at which a path may jump. Its draws depend on the path's key and its number."""

    number: Array
    due: Array  # its time, times the candidates' rate
    drawn: Noise
    drawn_for: Array  # the number that `drawn` belongs to


class State(NamedTuple):
    pair: Pair
    ratios: tuple[Array, ...]  # of likelihoods, for each walker
    key: Array
    candidate: Candidate


class Rest(NamedTuple):
    """What is left of a coarse step."""

    done: Array  # in fine steps
    brownian: Array  # the standard normal behind what is left of each fine step


def _where(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def _cut(rest: Rest, place: Array, normal: Array) -> tuple[Noise, Rest]:
    """The noise up to `place`. A rotation with a new normal splits the fine step that holds it."""

    def piece(j: Any, whole: Array) -> tuple[Array, Array, Array]:
        begun = jnp.maximum(rest.done, j)
        share = jnp.maximum(jnp.minimum(place, j + 1) - begun, _SLIVER)
        taken = share / jnp.maximum(j + 1 - begun, _SLIVER)
        near, far = jnp.sqrt(taken), jnp.sqrt(1 - taken)
        return share, near * whole + far * normal, far * whole - near * normal

    if len(rest.brownian) > UNROLLED:
        share, used, left = jax.vmap(piece)(jnp.arange(len(rest.brownian)), rest.brownian)
    else:
        share, used, left = map(jnp.stack, zip(*map(piece, itertools.count(), rest.brownian)))
    return {"brownian": used, "share": share}, Rest(place, left)


class JumpAdapted(Paths):
    @property
    def jumps(self) -> Jumps:
        assert self.sde.jumps is not None
        return self.sde.jumps

    def _rate(self) -> Array:
        """Of the candidates. A traced one has not been checked, and must not stall the loop."""
        rate = jnp.asarray(self.jumps.candidates)
        return jnp.where((rate >= 0) & (rate * self.sde.t1 <= 2 * MAX_JUMPS), rate, jnp.nan)

    def _draws(self, key: Array, number: Array, pieces: int) -> Noise:
        """For a batch. Those of segments are for the step that ends at this candidate."""
        wanted, shape = self.draws(), self.sde.noise_shape
        normal, uniform = (pieces * (name in wanted) for name in _OF_SEGMENTS)
        words, normals, uniforms = draws.by_path(
            key, number, normal + math.prod(shape), uniform + 2
        )
        found = {
            "key": words,
            "bridge": normals[normal:].reshape(*shape, -1),
            "wait": uniforms[-1],
            "choice": uniforms[-2],
        }
        own = zip(_OF_SEGMENTS, (normals[:normal], uniforms[:uniform]))
        return found | {name: rows for name, rows in own if name in wanted}

    # One pair.

    def twin(self, noise: Noise) -> Noise:
        """Only a whole step has pieces of equal length, which may change places."""
        return _where(jnp.all(noise["share"] == 1), super().twin(noise), noise)

    def _between(self, times: Times, h: Any, pair: Pair, ends: Any, noise: Noise) -> Pair:
        """The step between two places in a coarse step, which are counted in fine steps."""

        def clipped(j: Any) -> Array:
            place = jnp.clip(j, *ends)
            return jnp.where(place == j, times(j), times(0) + place * h)

        return self.advance_pair(pair, clipped, h, noise)

    def _decide(self, t: Array, pair: Pair, ratios: Any, choice: Array) -> list[tuple[Any, ...]]:
        """For each walker: whether it jumps, its new ratio, and whether its rate is allowed."""
        if not self.jumps.is_thinned:
            return [(True, ratio, True) for ratio in ratios]
        chances, valid = zip(*(self.jumps.chance(t, w.x) for w in pair.fine + pair.coarse))
        together = sum((ratio > _STRAYED) | (ratio < 1 / _STRAYED) for ratio in ratios) == 0

        def decided(chance: Array, ratio: Array, valid: Array) -> tuple[Any, ...]:
            used = lax.stop_gradient(jnp.where(together, sum(chances) / len(chances), chance))
            jumps = choice <= used
            likelihood = lambda p: jnp.where(jumps, p, 1 - p)
            return jumps, ratio * likelihood(chance) / likelihood(used), valid

        return list(map(decided, chances, ratios, valid))

    def _land(self, t: Array, pair: Pair, ratios: Any, sizes: Any, choice: Array) -> Any:
        """A forbidden rate makes a path NaN, which matters only if it has not been stopped."""

        def landed(walker: Walker, size: Array, jumps: Any, valid: Any) -> Walker:
            x = jnp.where(valid, walker.x + jnp.where(jumps, size, 0), jnp.nan)
            parts = zip(self.payoff.parts(), walker.folds)
            return Walker(x, tuple(part.leap(fold, self.sde, t, x) for part, fold in parts))

        jumps, ratios, valid = zip(*self._decide(self.sde.time(t), pair, ratios, choice))
        walkers = tuple(map(landed, pair.fine + pair.coarse, sizes, jumps, valid))
        return Pair(walkers[: len(pair.fine)], walkers[len(pair.fine) :]), ratios

    # A batch.

    def begin(self, lanes: int, once: Noise, refinement: int) -> State:
        pair, key = super().begin(lanes, once, refinement), once["jumps key"]
        zero = jnp.zeros(lanes, np.uint32)
        drawn = self._draws(key, zero, refinement)
        ratios = (jnp.ones(lanes),) * len(pair.fine + pair.coarse)
        return State(pair, ratios, key, Candidate(zero + 1, -jnp.log(drawn["wait"]), drawn, zero))

    def _with_draws(self, state: State, pending: Array, pieces: int) -> State:
        """They are most of the cost, so they wait until some path needs its own."""
        old = state.candidate
        new = lambda: old._replace(
            drawn=self._draws(state.key, old.number, pieces), drawn_for=old.number
        )
        stale = anywhere(pending & (old.drawn_for != old.number))
        return state._replace(candidate=lax.cond(stale, new, lambda: old))

    def _jump(self, lanes: int, state: State, pending: Array, t: Array, h: Any) -> State:
        """A candidate keeps its place in its step when parameters move. A ratio allows for it."""
        pair, (number, due, drawn, drawn_for) = state.pair, state.candidate
        size, expected = jax.vmap(self.jumps.size, -1, -1), self._rate() * h
        sizes = [size(drawn["key"], self.sde.time(t), w.x) for w in pair.fine + pair.coarse]
        pair, ratios = across(lanes, self._land, t, pair, state.ratios, sizes, drawn["choice"])
        ratios = tuple(ratio * (expected / lax.stop_gradient(expected)) for ratio in ratios)
        following = Candidate(number + 1, due - jnp.log(drawn["wait"]), drawn, drawn_for)
        return _where(pending, State(pair, ratios, state.key, following), state)

    def stride(self, lanes: int, state: State, times: Times, h: Any, noise: Noise) -> State:
        """In each turn, every path steps to its next candidate or to the end of the coarse step."""
        pieces = len(noise["brownian"])
        start, end, length = (
            lax.stop_gradient(self._rate() * t) for t in (times(0), times(pieces), h)
        )
        last = np.nextafter(np.float32(pieces), np.float32(0))

        def turn(carry: tuple[State, Rest]) -> tuple[Array, tuple[State, Rest]]:
            state, rest = carry
            pending = state.candidate.due < end
            state = self._with_draws(state, pending, pieces)
            _, due, drawn, _ = state.candidate
            place = jnp.where(pending, jnp.clip((due - start) / length, rest.done, last), pieces)
            done, place = lax.stop_gradient((rest.done, place))
            own, rest = _cut(rest._replace(done=done), place, drawn["bridge"])
            own |= {n: jnp.where(pending, drawn[n], noise[n]) for n in _OF_SEGMENTS if n in noise}
            own = materialise(state.key[:, 0], lambda own: own, own)
            step = lambda *arguments: self._between(times, h, *arguments)
            moved = across(lanes, step, state.pair, (done, place), own)
            state = state._replace(pair=_where(done < pieces, moved, state.pair))
            jump = lambda state: self._jump(lanes, state, pending, times(0) + place * h, h)
            busy = anywhere(pending)
            return busy, (lax.cond(busy, jump, lambda state: state, state), rest)

        state, rest = until_idle(turn, (state, Rest(jnp.zeros(lanes), noise["brownian"])))
        pair = across(lanes, lambda pair: self.arrived(pair, times), state.pair)
        ratios = tuple(jnp.where(rest.done < pieces, jnp.nan, x) for x in state.ratios)  # cut short
        return state._replace(pair=pair, ratios=ratios)

    def end(self, lanes: int, state: State) -> tuple[Array, Array]:
        """A ratio has mean 1, so it need only weigh the gap to the other paths' mean."""
        walkers, mean = state.pair.fine + state.pair.coarse, self._rate() * self.sde.t1
        values = [across(lanes, self.value, walker) for walker in walkers]
        others = (values[0].sum(axis=-1, keepdims=True) - values[0]) / max(lanes - 1, 1)
        usual, no_jump = lax.stop_gradient(others), jnp.exp(lax.stop_gradient(mean) - mean)
        values = [x + (ratio * no_jump - 1) * (x - usual) for x, ratio in zip(values, state.ratios)]
        average = lambda values: sum(values, jnp.zeros_like(usual)) / max(len(values), 1)
        return average(values[: len(state.pair.fine)]), average(values[len(state.pair.fine) :])

    def first_fold(self, state: State) -> Any:
        return super().first_fold(state.pair) * jnp.sign(lax.stop_gradient(state.ratios[0]))

    def blame(self, fails: Callable[[Paths], bool]) -> None:
        self.jumps.blame(lambda jumps: fails(self.replace(sde=self.sde.replace(jumps=jumps))))

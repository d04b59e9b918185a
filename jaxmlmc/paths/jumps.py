"""The jump-adapted coupling of Xia and Giles, *Multilevel path simulation for jump-diffusion SDEs*.

The fine and the coarse path share the times at which they may jump, and both step to each. So a
step is still a Brownian bridge, and the rates are those without jumps.

Under thinning the two could disagree on a jump, which would halve beta. As in the paper, they
decide together and a likelihood ratio corrects each. Ours decide by the mean of their chances, not
by one half, so the ratios are 1 + O(h). The same ratios carry the derivatives in the rate.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._backend import behind_barrier, map_over_paths, on_some_paths
from jaxmlmc._support.loops import UNROLLED, anywhere, choose, either, until_idle
from jaxmlmc._support.types import Index, PyTree, Scalar
from jaxmlmc.equations.jumps import MAX_JUMPS, Jumps
from jaxmlmc.equations.mesh import Times
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise import bridge
from jaxmlmc.noise.draws import by_path
from jaxmlmc.noise.sources import Draws, Request
from jaxmlmc.paths.coupling import Coupling, Pair
from jaxmlmc.paths.steps import PathState
from jaxmlmc.policy import POLICY

_SLIVER = 2.0**-40  # of a fine step. A piece of no length would have no derivative.
_STRAYED = 1.5  # a ratio, beyond which paths decide each for itself
# The draws that each piece of a cut step has afresh.
_OF_SEGMENTS = ("normal", "uniform", "spare", "extremes")


class Candidate(NamedTuple):
    """The next time at which a path may jump. Its draws depend on the path's key and its number."""

    number: Array
    due: Array  # its time, times the candidates' rate
    drawn: PyTree  # its `Draws`, if they are kept
    drawn_for: PyTree  # the number that `drawn` belongs to


class State(NamedTuple):
    """A batch between two coarse steps."""

    pair: Pair
    ratios: tuple[Array, ...]  # of likelihoods, for each path of the pair
    key: PyTree
    candidate: Candidate


class Rest(NamedTuple):
    """What is left of a coarse step."""

    done: Array  # in fine steps
    brownian: Array  # the standard normal behind what is left of each fine step


def _cut(rest: Rest, place: Array, normal: Array) -> tuple[Draws, Rest]:
    """The noise up to `place`. A new normal splits the fine step that holds it."""

    def piece(j: Index, whole: Array) -> tuple[Array, Array, Array]:
        begun = jnp.maximum(rest.done, j)
        share = jnp.maximum(jnp.minimum(place, j + 1) - begun, _SLIVER)
        taken = share / jnp.maximum(j + 1 - begun, _SLIVER)
        return share, *bridge.split(whole, taken, normal)

    if len(rest.brownian) > UNROLLED:
        share, used, left = jax.vmap(piece)(jnp.arange(len(rest.brownian)), rest.brownian)
    else:
        share, used, left = map(jnp.stack, zip(*map(piece, itertools.count(), rest.brownian)))
    return {"brownian": used, "share": share}, Rest(place, left)


@dataclass(frozen=True)
class JumpAdapted:
    """A coupling whose coarse steps are cut at the times of the jumps."""

    inner: Coupling

    @property
    def sde(self) -> SDE:
        return self.inner.path.paths.sde

    @property
    def jumps(self) -> Jumps:
        assert self.sde.jumps is not None
        return self.sde.jumps

    def begin(self, once: Draws, refinement: int) -> State:
        pair, key = self.inner.begin(once, refinement), once["jumps key"]
        zero = jnp.zeros(self.inner.batch_size, np.uint32)
        drawn = self._draws(key, zero, refinement)
        ratios = (jnp.ones(self.inner.batch_size),) * len(pair.all)
        begun = lax.stop_gradient(self._rate() * self.inner.path.paths.mesh.time(0, 1))
        due = begun - jnp.log(drawn["wait"])
        return State(pair, ratios, key, Candidate(zero + 1, due, drawn, zero))

    def stride(self, state: State, times: Times, h: Scalar, draws: Draws) -> State:
        state = self.advanced(state, times, h, draws)
        arrived = lambda pair: self.inner.arrived(pair, times, len(draws["brownian"]))
        # The chance of having no further candidate in this time depends on the rate too.
        mean = self._rate() * h * len(draws["brownian"])
        ratios = tuple(ratio * jnp.exp(lax.stop_gradient(mean) - mean) for ratio in state.ratios)
        pair = map_over_paths(self.inner.batch_size, arrived, state.pair)
        return state._replace(pair=pair, ratios=ratios)

    def advanced(self, state: State, times: Times, h: Scalar, draws: Draws) -> State:
        """In each turn, every path steps to its next candidate or to the end of the coarse step."""
        size, pieces = self.inner.batch_size, len(draws["brownian"])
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
            own |= {n: jnp.where(pending, drawn[n], draws[n]) for n in _OF_SEGMENTS if n in draws}
            own = behind_barrier(state.key, lambda own: own, own)
            step = lambda *arguments: self._between(times, h, *arguments)
            moved = map_over_paths(size, step, state.pair, (done, place), own)
            state = state._replace(pair=choose(done < pieces, moved, state.pair))
            jump = lambda state: self._jump(state, pending, times(0) + place * h, h)
            busy = anywhere(pending)
            return busy, (either(busy, jump, lambda state: state, state), rest)

        state, rest = until_idle(turn, (state, Rest(jnp.zeros(size), draws["brownian"])))
        ratios = tuple(jnp.where(rest.done < pieces, jnp.nan, x) for x in state.ratios)  # cut short
        return state._replace(ratios=ratios)

    def end(self, state: State) -> tuple[Pair, tuple[Array, ...]]:
        return state.pair, state.ratios

    def _rate(self) -> Array:
        """The rate of the candidates. A traced one is unchecked, and must not stall the loop."""
        rate = jnp.asarray(self.jumps.candidates)
        return jnp.where((rate >= 0) & (rate * self.sde.t1 <= 2 * MAX_JUMPS), rate, jnp.nan)

    def _draws(self, key: Array, number: Array, pieces: int) -> Draws:
        """The draws of each path's candidate.

        Those of segments are for the step that ends there.
        """
        wanted = self.inner.path.paths.requests()
        own = {name: wanted[name] for name in _OF_SEGMENTS if name in wanted}
        own = {name: x._replace(shape=(pieces, *x.shape)) for name, x in own.items()}
        own["bridge"] = Request(self.sde.noise_shape)
        own["choice"] = own["wait"] = Request(uniform=True)
        count = lambda uniform: sum(
            math.prod(x.shape) for x in own.values() if x.uniform == uniform
        )
        words, *left = by_path(key, number, count(False), count(True))
        found = {"key": words}
        for name, (shape, uniform, _, _) in own.items():
            rows, left[uniform] = (
                left[uniform][: math.prod(shape)],
                left[uniform][math.prod(shape) :],
            )
            found[name] = rows.reshape(*shape, -1)
        return found

    def _with_draws(self, state: State, pending: Array, pieces: int) -> State:
        """Draw for the candidates. That is most of the cost, so it waits until a path needs it."""
        old = state.candidate
        new = lambda: old._replace(
            drawn=self._draws(state.key, old.number, pieces), drawn_for=old.number
        )
        stale = anywhere(pending & (old.drawn_for != old.number))
        return state._replace(candidate=either(stale, new, lambda: old))

    def _jump(self, state: State, pending: Array, t: Array, h: Scalar) -> State:
        """Let the paths that are `pending` meet their candidates.

        A candidate keeps its place in its step when parameters move, and a ratio allows for that.
        """
        pair, (number, due, drawn, drawn_for) = state.pair, state.candidate
        size, expected = jax.vmap(self.jumps.size, -1, -1), self._rate() * h
        sizes = tuple(size(drawn["key"], self.sde.time(t), path.x) for path in pair.all)
        pair, ratios = map_over_paths(
            self.inner.batch_size, self._land, t, pair, state.ratios, sizes, drawn["choice"]
        )
        ratios = tuple(ratio * (expected / lax.stop_gradient(expected)) for ratio in ratios)
        following = Candidate(number + 1, due - jnp.log(drawn["wait"]), drawn, drawn_for)
        return choose(pending, State(pair, ratios, state.key, following), state)

    # The rest act on one pair.

    def _between(
        self, times: Times, h: Scalar, pair: Pair, ends: tuple[Array, Array], draws: Draws
    ) -> Pair:
        """Step between two places in a coarse step, which are counted in fine steps."""

        def clipped(j: Index) -> Array:
            place = jnp.clip(j, *ends)
            return jnp.where(place == j, times(j), times(0) + place * h)

        return self.inner.advanced(pair, clipped, h, draws)

    def _decide(self, t: Array, pair: Pair, ratios: PyTree, choice: Array) -> list[PyTree]:
        """For each path: whether it jumps, its new ratio, and whether its rate is allowed."""
        if not self.jumps.is_thinned:
            return [(True, ratio, True) for ratio in ratios]
        chances, valid = zip(*(self.jumps.chance(t, path.x) for path in pair.all))
        together = sum((ratio > _STRAYED) | (ratio < 1 / _STRAYED) for ratio in ratios) == 0

        def decided(chance: Array, ratio: Array, valid: Array) -> tuple[Array, Array, Array]:
            used = lax.stop_gradient(jnp.where(together, sum(chances) / len(chances), chance))
            jumps = choice <= used
            likelihood = lambda p: jnp.where(jumps, p, 1 - p)
            return jumps, ratio * likelihood(chance) / likelihood(used), valid

        return list(map(decided, chances, ratios, valid))

    def _land(self, t: Array, pair: Pair, ratios: PyTree, sizes: PyTree, choice: Array) -> PyTree:
        """A forbidden rate makes a path NaN, which matters only if it has not been stopped."""

        def landed(path: PathState, size: Array, jumps: Array, valid: Array) -> PathState:
            x = jnp.where(valid, path.x + jnp.where(jumps, size, 0), jnp.nan)
            return self.inner.path.jumped(path, t, x)

        jumps, ratios, valid = zip(*self._decide(self.sde.time(t), pair, ratios, choice))
        return pair.mapped(landed, sizes, jumps, valid), ratios


@dataclass(frozen=True)
class SeldomJumping(JumpAdapted):
    """The same samples, for steps so short that few paths meet a candidate in each.

    All paths take the plain step, and those few take it again by themselves. So the batch does not
    wait for them.
    """

    def begin(self, once: Draws, refinement: int) -> State:
        state = super().begin(once, refinement)
        return state._replace(candidate=_undrawn(state.candidate))

    def advanced(self, state: State, times: Times, h: Scalar, draws: Draws) -> State:
        pieces, parts = len(draws["brownian"]), self.inner.path.paths.payoff.parts()
        plainly = lambda pair, draws: self.inner.advanced(pair, times, h, draws)
        moved = map_over_paths(self.inner.batch_size, plainly, state.pair, draws)

        def with_jumps(size: int, state: State, draws: Draws) -> State:
            few, (number, due, _, _) = JumpAdapted(Coupling(self.inner.path, size)), state.candidate
            drawn = jax.eval_shape(lambda: few._draws(state.key, number, pieces))
            stale = Candidate(number, due, jax.tree.map(jnp.zeros_like, drawn), number + 1)
            state = few.advanced(state._replace(candidate=stale), times, h, draws)
            return state._replace(candidate=_undrawn(state.candidate), key=None)

        def with_folds(path: PathState, other: PathState | None = None) -> PathState:
            """The states at a payoff's dates are many, and need not go along with the path."""
            idle = (None,) * len(parts) if other is None else other.folds
            folds = zip(parts, path.folds, idle)
            return path._replace(folds=tuple(a if x.reads_steps else b for x, a, b in folds))

        found = on_some_paths(
            state.candidate.due < self._rate() * times(pieces),
            with_jumps,
            (state._replace(pair=state.pair.mapped(with_folds)), draws),
            state._replace(pair=moved.mapped(with_folds), key=None),
            POLICY.batches.jumping_paths,
        )
        return found._replace(pair=found.pair.mapped(with_folds, moved.all), key=state.key)


def _undrawn(candidate: Candidate) -> Candidate:
    return candidate._replace(drawn=None, drawn_for=None)


def reweighted(values: Pair, ratios: tuple[Array, ...]) -> Pair:
    """The paths' values, corrected by their likelihood ratios if they have any.

    A ratio has mean 1, so it need only weigh the gap to the mean of the batch's other paths.
    """
    if not ratios:
        return values
    first = lax.stop_gradient(values.fine[0])
    usual = (first.sum(axis=-1, keepdims=True) - first) / max(first.shape[-1] - 1, 1)
    return values.mapped(lambda x, ratio: x + (ratio - 1) * (x - usual), ratios)

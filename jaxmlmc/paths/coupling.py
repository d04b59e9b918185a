"""A fine and a coarse path on the same noise. Every sampler of paths couples them here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc._backend import map_over_paths
from jaxmlmc._support.loops import choose, unrolled
from jaxmlmc._support.types import PyTree, Scalar
from jaxmlmc.equations.mesh import Times
from jaxmlmc.noise.sources import Draws
from jaxmlmc.paths.span import Span
from jaxmlmc.paths.steps import Path, PathState


class Pair(NamedTuple):
    """Something for each coupled path, such as its state or its value.

    The antithetic estimator has two fine paths, and two coarse ones if the payoff can tell them
    apart. Level 0 has no coarse path.
    """

    fine: tuple[PyTree, ...]
    coarse: tuple[PyTree, ...]

    @property
    def all(self) -> tuple[PyTree, ...]:
        return self.fine + self.coarse

    def mapped(self, function: Callable[..., PyTree], *more: tuple[PyTree, ...]) -> "Pair":
        """Apply a function to each path's item, and to its entry in each tuple of `more`."""
        found = tuple(map(function, self.all, *more))
        return Pair(found[: len(self.fine)], found[len(self.fine) :])


@dataclass(frozen=True)
class Coupling:
    """A batch of coupled pairs, whose state is a `Pair`.

    The loop calls `begin`, `stride` and `end`. A wrapper has the same three, and may carry more.
    """

    path: Path
    batch_size: int

    def begin(self, once: Draws, refinement: int) -> PyTree:
        """The state at time 0. At a refinement of 1 there is no coarse path."""
        paths = self.path.paths
        if paths.sde.start is not None:
            once = once | {"x0": jax.vmap(paths.sde.start, -1, -1)(once["start key"])}
        twins = 1 + (paths.antithetic and refinement > 1)
        coarse = 0 if refinement == 1 else 1 if paths.payoff.reads_only("final") else twins

        def start(once: Draws) -> Pair:
            return Pair((self.path.start(once),) * twins, (self.path.start(once, True),) * coarse)

        return map_over_paths(self.batch_size, start, once)

    def stride(self, state: PyTree, times: Times, h: Scalar, draws: Draws) -> PyTree:
        """The state after one coarse step. `times(j)` is the start of its fine step number j."""

        def move(pair: Pair, draws: Draws) -> Pair:
            return self.arrived(self.advanced(pair, times, h, draws), times, len(draws["brownian"]))

        return map_over_paths(self.batch_size, move, state, draws)

    def end(self, state: PyTree) -> tuple[Pair, tuple[Array, ...]]:
        """The paths' states, and their likelihood ratios if they have any."""
        return state, ()

    # The rest act on one pair.

    def advanced(self, pair: Pair, times: Times, h: Scalar, draws: Draws) -> Pair:
        """The fine path takes the fine steps one by one, and the coarse path all at once."""
        orders, pieces = (draws, _twin(draws)), len(draws["brownian"])
        advance = jax.jit(lambda *arguments: self.path.advance(*arguments))  # traced only once

        def fine(state: PathState, draws: Draws) -> PathState:
            one = lambda j: jax.tree.map(lambda each: each[j][None], draws)
            body = lambda j, state: advance(state, Span(times(j), h, one(j), times(j + 1)))
            return unrolled(pieces, body, state)

        def coarse(state: PathState, draws: Draws) -> PathState:
            return self.path.advance(state, Span(times(0), h, draws, times(pieces)))

        return Pair(tuple(map(fine, pair.fine, orders)), tuple(map(coarse, pair.coarse, orders)))

    def arrived(self, pair: Pair, times: Times, pieces: int) -> Pair:
        """The paths have reached the end of a coarse step, which had so many fine ones."""
        return pair.mapped(lambda state: self.path.arrived(state, times, pieces))


def _twin(draws: Draws) -> Draws:
    """An antithetic twin takes the fine increments in reverse order, unless a jump has cut one."""
    reverse = jax.tree.map(lambda x: x[::-1], draws)
    return choose(jnp.all(draws["share"] == 1), reverse, draws) if "share" in draws else reverse

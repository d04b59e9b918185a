"""Brownian increments that belong to one path, however often its steps are halved.

The mesh has *gaps* between the times that it must hold, and each gap has some equal steps: an odd
number of them, each halved some times. A gap's whole increment is drawn first. A Brownian bridge
shares that among the odd number of parts, and Lévy's construction halves each part. Every draw is
numbered by its place in that tree, so a finer mesh only adds draws to those of a coarser one.

All increments here are divided by the root of their length, which makes them standard normal.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._support.loops import get, put
from jaxmlmc._support.types import Index, PyTree
from jaxmlmc.noise import bridge
from jaxmlmc.noise.draws import normals
from jaxmlmc.noise.keys import fold
from jaxmlmc.noise.sources import Draws, Pseudorandom, Wrapper


class _State(NamedTuple):
    rest: Array  # the increment over the parts of this gap that are still to come
    halves: Array  # row n: that over the second half, 2^n steps long, of a stretch under way


@dataclass(frozen=True)
class Nested(Wrapper):
    """Another source, with such Brownian increments. It gives one step at a time."""

    source: Pseudorandom
    pieces: tuple[int, ...]  # the steps in each gap

    def _halvings(self) -> np.ndarray:
        return np.array([(count & -count).bit_length() - 1 for count in self.pieces], np.int32)

    def _shape(self) -> tuple[int, ...]:
        return *self.source.wanted["brownian"].shape, self.source.batch_size

    def start(self) -> tuple[_State, Draws]:
        halves = jnp.zeros((max(1, self._halvings().max()), *self._shape()))
        return _State(jnp.zeros(self._shape()), halves), self.source.start()[1]

    def sample(
        self, state: _State, index: Index, steps: int, counter: Index | None = None
    ) -> tuple[_State, Draws]:
        assert steps == 1
        ends, index = np.cumsum(self.pieces, dtype=np.int32), jnp.asarray(index, np.int32)
        gap = jnp.searchsorted(ends, index, side="right", method="scan_unrolled")
        count, end, halvings = get((np.array(self.pieces, np.int32), ends, self._halvings()), gap)
        step, parts, key = (
            index - (end - count),
            count >> halvings,
            fold(fold(self.source.key, 2**32 - 1), gap),
        )
        draw = lambda number: normals(key, number, self._shape())

        def next_part() -> tuple[Array, Array]:
            part = step >> halvings
            rest = lax.cond(part == 0, lambda: draw(0), lambda: state.rest)
            share = 1 / (parts - part).astype(float)
            return lax.cond(
                share < 1, lambda: bridge.split(rest, share, draw(1 + part)), lambda: (rest,) * 2
            )

        # The step opens a stretch of 2^n steps, where n counts the zeros at the end of its number.
        zeros = jnp.minimum(lax.population_count((step & -step) - 1), halvings)
        second_half = lambda: (get(state.halves, zeros), state.rest)
        opened, rest = lax.cond(zeros == halvings, next_part, second_half)

        def halve(turn: Index, carry: tuple[Array, Array]) -> PyTree:
            n = zeros - turn
            first, second = bridge.split(carry[0], 0.5, draw((count + step) >> n))
            return first, put(carry[1], n - 1, second)

        increment, halves = lax.fori_loop(0, zeros, halve, (opened, state.halves))
        others = self.source.sample(None, index, 1)[1]
        return _State(rest, halves), others | {"brownian": increment[None]}

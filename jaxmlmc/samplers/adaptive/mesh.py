"""Many meshes in one flat array: halving them, and packing them into tiles for the sweep."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmlmc.samplers.adaptive.sweep import Steps

# A mesh goes to the first height of tile that holds it, so none is ever truncated.
_ROWS = (256, 2048, 16384, 131072, 2**20)
MAX_STEPS = _ROWS[-1]


class Meshes(NamedTuple):
    counts: np.ndarray  # steps in each mesh
    steps: Steps  # of all meshes, end to end

    @classmethod
    def initial(
        cls, count: int, times: np.ndarray, motions: int, rng: np.random.Generator
    ) -> "Meshes":
        t, dt = np.tile(times[:-1], count), np.tile(np.diff(times), count)
        dw = rng.standard_normal((motions, len(t))) * np.sqrt(dt)
        return cls(np.full(count, len(times) - 1), Steps(t, dt, dw))

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    def per_step(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, self.counts)

    def tally(self, marked: np.ndarray) -> np.ndarray:
        """The marked steps in each mesh."""
        return np.add.reduceat(marked, self.starts, dtype=np.int32)

    def halved(
        self, once: np.ndarray, twice: np.ndarray, keep: np.ndarray, rng: np.random.Generator
    ) -> "Meshes":
        """The meshes marked `keep`, with the marked steps halved by Brownian bridges."""
        pieces = (1 + once.view(np.uint8) + 2 * twice.view(np.uint8)) * self.per_step(keep)
        parent = np.repeat(np.arange(len(pieces)), pieces)
        t, dt, dw = (array.take(parent, axis=-1) for array in self.steps)

        def halve(left: np.ndarray, right: np.ndarray) -> None:
            half, mean = dt[left] / 2, dw[:, left] / 2
            deviation = rng.standard_normal(mean.shape) * np.sqrt(half / 2)
            t[right], dt[left], dt[right] = t[left] + half, half, half
            dw[:, left], dw[:, right] = mean + deviation, mean - deviation

        split = np.flatnonzero(pieces > 1)
        first, quartered = parent.searchsorted(split), twice[split]
        halve(first, first + 1 + quartered)
        halves = np.append(first[quartered], first[quartered] + 2)
        halve(halves, halves + 1)
        return Meshes(self.tally(pieces)[keep], Steps(t, dt, dw))

    def apply(self, sweep: Callable[[Steps], Any], slots: int) -> Any:
        """The results of `sweep` on tiles of about `slots` steps, in the order of the steps."""
        kinds, starts = np.searchsorted(_ROWS, self.counts), self.starts
        started = []
        for kind in np.flatnonzero(np.bincount(kinds)):
            chosen, rows = np.flatnonzero(kinds == kind), _ROWS[kind]
            lanes = max(1, slots // rows)
            for members, where in _tiles(self.counts[chosen], rows, lanes):
                steps = _positions(starts[chosen[members]], self.counts[chosen[members]])
                tile = Steps(
                    *(_pack(array[..., steps], where, (rows, lanes)) for array in self.steps)
                )
                started.append((steps, where, sweep(tile)))

        # Nothing is awaited until every tile is under way, so packing and sweeping overlap.
        def unpack(*tiles: jax.Array) -> np.ndarray:
            flat = np.empty((*tiles[0].shape[:-2], len(self.steps.t)), tiles[0].dtype)
            for (steps, where, _), tile in zip(started, map(np.asarray, tiles)):
                for index in np.ndindex(tile.shape[:-2]):
                    flat[index][steps] = tile[index].ravel()[where]
            return flat

        return jax.tree.map(unpack, *(found for _, _, found in started))

    def positions(self, chosen: np.ndarray) -> Any:
        """An index for the steps of the chosen meshes."""
        return _positions(self.starts[chosen], self.counts[chosen])


def _positions(starts: np.ndarray, counts: np.ndarray) -> Any:
    ends = np.cumsum(counts)
    if starts[-1] + counts[-1] - starts[0] == ends[-1]:
        return slice(starts[0], starts[0] + ends[-1])
    return np.repeat(starts - (ends - counts), counts) + np.arange(ends[-1])


def _tiles(counts: np.ndarray, rows: int, lanes: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Fill lanes with whole meshes, in order. Yields each tile's meshes and their steps' slots."""
    edges, first = np.append(0, np.cumsum(counts)), 0
    slot = np.arange(rows) * lanes + np.arange(lanes)[:, None]
    while first < len(counts):
        leaders = [first]  # the first mesh of each lane
        for _ in range(lanes):
            leaders.append(edges.searchsorted(edges[leaders[-1]] + rows, "right") - 1)
        yield slice(first, leaders[-1]), slot[np.arange(rows) < np.diff(edges[leaders])[:, None]]
        first = leaders[-1]


def _pack(values: np.ndarray, where: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    tile = np.zeros((*values.shape[:-1], *shape))
    for index in np.ndindex(values.shape[:-1]):
        tile[index].ravel()[where] = values[index]
    return tile

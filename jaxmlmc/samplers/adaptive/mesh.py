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
    def uniform(
        cls, count: int, steps: int, t1: float, motions: int, rng: np.random.Generator
    ) -> "Meshes":
        dt = np.full(count * steps, t1 / steps)
        dw = rng.standard_normal((motions, count * steps)) * np.sqrt(t1 / steps)
        return cls(np.full(count, steps), Steps(np.tile(np.arange(steps), count) * dt, dt, dw))

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    def per_step(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, self.counts)

    def tally(self, marked: np.ndarray) -> np.ndarray:
        """The marked steps in each mesh."""
        return np.add.reduceat(marked, self.starts, dtype=np.int32)

    def halved(self, split: np.ndarray, keep: np.ndarray, rng: np.random.Generator) -> "Meshes":
        """The meshes marked `keep`, with the steps marked `split` halved by Brownian bridges."""
        kept = self.per_step(keep)
        split = split & kept
        parent = np.repeat(np.arange(len(split)), kept.astype(np.intp) + split)
        t, dt, dw = (array.take(parent, axis=-1) for array in self.steps)
        left = np.flatnonzero(parent[1:] == parent[:-1])
        half, mean = dt[left] / 2, dw[:, left] / 2
        deviation = rng.standard_normal(mean.shape) * np.sqrt(half / 2)
        t[left + 1] += half
        dt[left], dt[left + 1] = half, half
        dw[:, left], dw[:, left + 1] = mean + deviation, mean - deviation
        return Meshes((self.counts + self.tally(split))[keep], Steps(t, dt, dw))

    def apply(self, sweep: Callable[[Steps], Any], slots: int) -> Any:
        """The results of `sweep` on tiles of about `slots` steps, in the order of the steps."""
        kinds, starts = np.searchsorted(_ROWS, self.counts), self.starts
        results: list[np.ndarray] = []
        for kind in np.flatnonzero(np.bincount(kinds)):
            chosen, rows = np.flatnonzero(kinds == kind), _ROWS[kind]
            lanes = max(1, slots // rows)
            for members, where in _tiles(self.counts[chosen], rows, lanes):
                steps = _positions(starts[chosen[members]], self.counts[chosen[members]])
                tile = Steps(
                    *(_pack(array[..., steps], where, (rows, lanes)) for array in self.steps)
                )
                leaves, structure = jax.tree.flatten(sweep(tile))
                results = results or [
                    np.empty((*x.shape[:-2], len(self.steps.t)), x.dtype) for x in leaves
                ]
                for result, leaf in zip(results, map(np.asarray, leaves)):
                    for index in np.ndindex(leaf.shape[:-2]):
                        result[index][steps] = leaf[index].ravel()[where]
        return structure.unflatten(results)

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

"""Brownian increments from Sobol points, in Brownian-bridge order.

The leading coordinates fix the path at its end, then its middle, and so on, up to a limit of
nodes. Steps between nodes are filled with pseudo-random bridges as the path is walked, so
memory does not grow with the number of steps.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.noise.sobol import Points
from jaxmlmc.noise.sources import Draws, Noise, Pseudorandom, Source
from jaxmlmc.support.fences import materialise
from jaxmlmc.support.loops import repeat, unrolled

MAX_NODES = 32
MAX_NODE_DIMENSIONS = 128  # over all nodes, though the path's end always gets its own
MAX_PATH_DIMENSIONS = 64  # for what is drawn once for each path


@functools.cache
def _plan(steps: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """For each node, (step, left parent, right parent) and (their two weights, its deviation)."""
    links, weights = np.zeros((nodes + 1, 3), np.int32), np.zeros((nodes + 1, 3))
    links[1, 0], weights[1, 2] = steps, math.sqrt(steps)
    gaps, node = [(0, 1)], 2
    for left, right in gaps:
        start, end = links[left, 0].item(), links[right, 0].item()
        if end - start > 1 and node <= nodes:
            middle = (start + end) // 2
            fraction = (middle - start) / (end - start)
            links[node] = middle, left, right
            weights[node] = 1 - fraction, fraction, math.sqrt(fraction * (end - middle))
            gaps += [(left, node), (node, right)]
            node += 1
    return links, weights


@functools.cache
def _increments(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """An increment is a sum of a few normals in bridge order: their places and weights."""
    (links, weights), nodes = _plan(steps, steps), np.eye(steps + 1, steps, -1)
    for node in range(1, steps + 1):
        nodes[node] = weights[node] @ nodes[[*links[node, 1:], node]]
    matrix = np.diff(nodes[np.argsort(links[:, 0])], axis=0)
    places = np.argsort(matrix == 0, axis=1, stable=True)[:, : np.count_nonzero(matrix, 1).max()]
    return places.T, np.take_along_axis(matrix, places, axis=1).T


class Tabulated(NamedTuple):
    """A noise source for paths so short that every draw is a Sobol coordinate."""

    key: jax.Array
    noise: Noise  # of all the steps
    per_path: Noise

    @classmethod
    def build(cls, filler: Pseudorandom, points: Points, steps: int, extra: int) -> "Tabulated":
        wanted, lanes, rows = filler.wanted, filler.lanes, _total(filler.wanted, False)
        # The path's end comes first, then what is drawn once, then the other nodes.
        order = np.r_[:rows, rows + extra : steps * rows + extra]
        normals = points.chosen(order).reshape(steps, rows, lanes)
        motions = math.prod(wanted["brownian"].shape)
        brownian = normals[:, :motions].reshape(steps, -1)
        if steps > 1:
            mixed: Any = lambda normals: sum(
                w[:, None] * normals[i] for i, w in zip(*_increments(steps))
            )
            brownian = materialise(points.key, mixed, brownian)
        blank = {name: jnp.zeros((*d.shape, lanes)) for name, d in wanted.items() if not d.once}
        shape = blank.pop("brownian").shape
        others = jax.vmap(lambda own: _overwritten(wanted, blank, own))(normals[:, motions:])
        noise = others | {"brownian": brownian.reshape(steps, *shape)}
        return cls(points.key, noise, _per_path(filler, points))

    def start(self) -> tuple[None, Noise]:
        return None, self.per_path

    def draw(self, state: Any, index: Any, steps: int) -> tuple[Any, Noise]:
        if steps == len(self.noise["brownian"]):
            return state, self.noise
        # A kernel that slices for itself is not vectorised.
        some = lambda draws, first: lax.dynamic_slice_in_dim(draws, first, steps)
        return state, jax.tree.map(
            lambda x: materialise(self.key, some, x, index * steps), self.noise
        )


class Quasirandom(NamedTuple):
    """A noise source. Its state is the Brownian path so far, in units of one step's deviation."""

    filler: Pseudorandom
    steps: Any
    positions: jax.Array  # the step of each node
    nodes: jax.Array  # (node, the Brownian motions and then the other draws of a step, lanes)
    per_path: Noise

    @classmethod
    def build(
        cls, filler: Pseudorandom, points: Points, meshes: Sequence[int], which: Any
    ) -> Source:
        """The source for paths of `meshes[which]` steps, where `which` may be traced."""
        motions, rows = math.prod(filler.wanted["brownian"].shape), _total(filler.wanted, False)
        most = meshes[which] if isinstance(which, int) else max(meshes)
        count = max(1, min(MAX_NODES, MAX_NODE_DIMENSIONS // rows, most))
        extra = min(_total(filler.wanted, True), MAX_PATH_DIMENSIONS)
        points = points._replace(dimensions=count * rows + extra)
        if isinstance(which, int) and meshes[which] <= count:
            return Tabulated.build(filler, points, meshes[which], extra)
        plans = zip(*(_plan(steps, count) for steps in meshes))
        links, weights = (jnp.asarray(np.stack(table))[which] for table in plans)
        steps = meshes[which] if isinstance(which, int) else links[1, 0]
        is_motion = (np.arange(rows) < motions)[:, None]

        def place(i: Any, nodes: jax.Array) -> jax.Array:
            (_, left, right), (of_left, of_right, deviation) = links[i + 1], weights[i + 1]
            normals = points.normals(i * rows + extra * jnp.minimum(i, 1), rows)
            bridged = of_left * nodes[left] + of_right * nodes[right] + deviation * normals
            # An update in place is vectorised only if it does not read the same array.
            node = materialise(points.key, jnp.where, is_motion, bridged, normals)
            return lax.dynamic_update_index_in_dim(nodes, node, i + 1, 0)

        used = min(steps, count) if isinstance(steps, int) else jnp.minimum(steps, count)
        nodes = repeat(used, place, jnp.zeros((count + 1, rows, filler.lanes)))
        return cls(filler, steps, links[:, 0], nodes, _per_path(filler, points))

    def start(self) -> tuple[jax.Array, Noise]:
        motions = math.prod(self.filler.wanted["brownian"].shape)
        return jnp.zeros((motions, self.filler.lanes)), self.per_path

    def draw(self, walked: jax.Array, index: Any, steps: int) -> tuple[jax.Array, Noise]:
        count, motions = len(self.nodes) - 1, len(walked)
        fill = lambda: self.filler.draw(None, index, steps)[1]
        skip = lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(fill))
        if isinstance(self.steps, int):
            filled = fill() if self.steps > count else skip()
        else:
            filled = lax.cond(self.steps > count, fill, skip)

        def one(j: Any, carry: tuple[jax.Array, Noise]) -> tuple[jax.Array, Noise]:
            walked, noise = carry
            step = index * steps + j
            ahead = jnp.where(self.positions > step, self.positions - step, 2**30)
            left = jnp.min(ahead).astype(float)
            move = (self.nodes[jnp.argmin(ahead), :motions] - walked) / left
            move += jnp.sqrt(1 - 1 / left) * filled["brownian"][j].reshape(walked.shape)
            # The first steps' other draws have Sobol coordinates too.
            others = {name: draws[j] for name, draws in filled.items() if name != "brownian"}
            own = self.nodes[jnp.minimum(step + 1, count), motions:]
            chosen = _overwritten(self.filler.wanted, others, own)
            row = {name: jnp.where(step < count, chosen[name], others[name]) for name in others}
            row["brownian"] = move.reshape(noise["brownian"].shape[1:])
            return walked + move, {name: noise[name].at[j].set(row[name]) for name in noise}

        return unrolled(steps, one, (walked, filled))


def _per_path(filler: Pseudorandom, points: Points) -> Noise:
    """Its coordinates follow those of the path's end."""
    noise, extra = filler.start()[1], min(_total(filler.wanted, True), MAX_PATH_DIMENSIONS)
    first = _total(filler.wanted, False)
    return _overwritten(filler.wanted, noise, points.normals(first, extra)) if extra else noise


def _total(wanted: Draws, once: bool) -> int:
    return sum(math.prod(d.shape) for d in wanted.values() if d.once == once and not d.bits)


def _overwritten(wanted: Draws, noise: Noise, normals: jax.Array) -> Noise:
    """`noise`, with the rows of `normals` in place of its first numbers, as far as they go."""
    found = dict(noise)
    for name, draws in sorted(item for item in noise.items() if not wanted[item[0]].bits):
        flat = draws.reshape(-1, draws.shape[-1])
        taken, normals = normals[: len(flat)], normals[len(flat) :]
        if wanted[name].uniform:
            taken = jnp.maximum(lax.erfc(taken / 2**0.5) / 2, 1e-12)
        found[name] = jnp.vstack([taken, flat[len(taken) :]]).reshape(draws.shape)
    return found

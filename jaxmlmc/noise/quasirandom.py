"""Brownian increments from Sobol points, in Brownian-bridge order.

The leading coordinates fix the path at its end, then its middle, and so on, up to a limit of
nodes. Steps between nodes are filled with pseudo-random bridges as the path is walked, so
memory does not grow with the number of steps.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc._backend import behind_barrier, compute_once
from jaxmlmc._support.checks import namespace
from jaxmlmc._support.loops import counted, either, get, put, scanned
from jaxmlmc._support.types import Index, Numbers, PyTree
from jaxmlmc.noise.sobol import Points
from jaxmlmc.noise.sources import Draws, Pseudorandom, Requests, Source

MAX_NODES = 32  # later coordinates are too poorly spread to be worth their cost
MAX_NODE_DIMENSIONS = 128  # over all nodes, though the path's end always gets its own
MAX_PATH_DIMENSIONS = 64  # for what is drawn once for each path


# The time after so many fine steps, in any unit. Every clock gives independent normals, but only
# the path's own makes the leading coordinates explain most of it.
Clock = Callable[[Index], Numbers]


def counting(steps: Index) -> Numbers:
    """The clock of equal steps."""
    return namespace(steps).asarray(steps, float)


def _share(part: Numbers, whole: Numbers) -> Numbers:
    """part / whole, or zero if rounding has left no time at all."""
    return part / namespace(whole).where(whole > 0, whole, 1)


@functools.cache
def _plan(steps: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The order in which a Brownian bridge construction fixes a path at so many nodes.

    Returns:
        For each node, (its step, its left parent, its right parent); and (step, node) in the order
        of time. Node 1 is the end. Nodes beyond the number of steps stay at the origin.
    """
    links = np.zeros((nodes + 1, 3), np.int32)
    links[1, 0] = steps
    gaps, node = [(0, 1)], 2
    for left, right in gaps:
        start, end = links[left, 0].item(), links[right, 0].item()
        if end - start > 1 and node <= nodes:
            links[node] = (start + end) // 2, left, right
            gaps += [(left, node), (node, right)]
            node += 1
    order = 1 + np.argsort(links[1:, 0]).astype(np.int32)
    return links, np.c_[links[order, 0], order]


def _weights(links: Numbers, clock: Clock) -> Numbers:
    """For each node, (its two parents' weights, its own deviation). The end's parents are zero."""
    times = clock(links[:, 0])
    xp, start, end = namespace(times), times[links[:, 1]], times[links[:, 2]]
    fraction = _share(times - start, end - start)
    variance = xp.where(np.arange(len(links)) == 1, times, fraction * (end - times))
    return xp.stack([1 - fraction, fraction, xp.sqrt(variance)], axis=1)


def _increments(steps: int, clock: Clock) -> tuple[np.ndarray, Numbers]:
    """An increment is a sum of a few normals in bridge order: their places and weights.

    Each node raises the increments between its left parent and itself, and lowers those after it.
    """
    links, numbers = _plan(steps, steps)[0], np.arange(steps)[:, None]
    middle, start, end = links[1:, 0], links[links[1:, 1], 0], links[links[1:, 2], 0]
    signs = 1 * ((start <= numbers) & (numbers < middle)) - ((middle <= numbers) & (numbers < end))
    places = np.argsort(signs == 0, axis=1, stable=True)[:, : np.count_nonzero(signs, 1).max()]
    signs, xp = np.take_along_axis(signs, places, axis=1), namespace(clock(middle))
    spans = xp.abs(clock(middle[places]) - clock(np.where(signs > 0, start[places], end[places])))
    slopes = signs * _share(_weights(links, clock)[1 + places, 2], spans)
    return places.T, (slopes * xp.sqrt(clock(numbers + 1) - clock(numbers))).T


@dataclass(frozen=True)
class _Sobol(Source):
    """In a tree of paths only the first branch is quasi-random, and `filler` draws the others."""

    filler: Pseudorandom
    per_path: Draws

    def _on_the_first_branch(self, state: PyTree, index: Index, steps: int) -> tuple[PyTree, Draws]:
        raise NotImplementedError

    def sample(
        self, state: PyTree, index: Index, steps: int, counter: Index | None = None
    ) -> tuple[PyTree, Draws]:
        first = lambda: self._on_the_first_branch(state, index, steps)
        if counter is None:
            return first()
        return either(counter == index, first, lambda: self.filler.sample(state, counter, steps))


@dataclass(frozen=True)
class Tabulated(_Sobol):
    """The source for paths so short that every draw is a Sobol coordinate."""

    noise: Draws  # of all the steps

    @classmethod
    def build(
        cls, filler: Pseudorandom, points: Points, steps: int, extra: int, clock: Clock
    ) -> "Tabulated":
        wanted, batch_size, rows = filler.wanted, filler.batch_size, _total(filler.wanted, False)
        # The path's end comes first, then what is drawn once, then the other nodes.
        order = np.r_[:rows, rows + extra : steps * rows + extra]
        normals = points.chosen(order).reshape(steps, rows, batch_size)
        motions = math.prod(wanted["brownian"].shape)
        brownian = normals[:, :motions].reshape(steps, -1)
        if steps > 1:
            terms = list(zip(*_increments(steps, clock)))
            mixed = lambda normals: sum(w[:, None] * normals[i] for i, w in terms)
            brownian = behind_barrier(points.key, mixed, brownian)
        overwritten = lambda own: _overwritten(wanted, _blank(filler), own)
        noise = jax.vmap(overwritten)(normals[:, motions:])
        noise["brownian"] = brownian.reshape(steps, *wanted["brownian"].shape, batch_size)
        return cls(filler, _per_path(filler, points), noise)

    def start(self) -> tuple[None, Draws]:
        return None, self.per_path

    def _on_the_first_branch(self, state: None, index: Index, steps: int) -> tuple[None, Draws]:
        if steps == len(self.noise["brownian"]):
            return state, self.noise
        # A kernel that slices for itself is not vectorised.
        some = lambda draws, first: lax.dynamic_slice_in_dim(draws, first, steps)
        return state, jax.tree.map(
            lambda x: behind_barrier(self.filler.key, some, x, index * steps), self.noise
        )


@dataclass(frozen=True)
class Quasirandom(_Sobol):
    """The source for longer paths. Its state is W so far, as the clock counts time."""

    steps: Index
    clock: Clock
    route: jax.Array  # (node, 2): each one's step and number, in the order of time
    nodes: jax.Array  # (1 + node, motions, paths), from the origin on
    others: Draws  # the first steps' other draws, which have Sobol coordinates too

    @classmethod
    def build(
        cls,
        filler: Pseudorandom,
        points: Points,
        meshes: Sequence[int],
        which: Index,
        clock: Clock = counting,
    ) -> Source:
        """The source for paths of `meshes[which]` steps, where `which` may be traced."""
        wanted, batch_size = filler.wanted, filler.batch_size
        motions, rows = math.prod(wanted["brownian"].shape), _total(wanted, False)
        most = meshes[which] if isinstance(which, int) else max(meshes)
        count = max(1, min(MAX_NODES, MAX_NODE_DIMENSIONS // rows, most))
        extra = min(_total(wanted, True), MAX_PATH_DIMENSIONS)
        points = points._replace(dimensions=count * rows + extra)
        if isinstance(which, int) and meshes[which] <= count:
            return Tabulated.build(filler, points, meshes[which], extra, clock)
        plans = zip(*(_plan(steps, count) for steps in meshes))
        links, route = (get(jnp.asarray(np.stack(table)), which) for table in plans)
        weights = _weights(links, clock)
        steps = meshes[which] if isinstance(which, int) else links[1, 0]

        def place(i: Index, so_far: tuple[jax.Array, Draws]) -> tuple[jax.Array, Draws]:
            (nodes, others), (_, left, right) = so_far, get(links, i + 1)
            of_left, of_right, deviation = get(weights, i + 1)
            normals = points.normals(i * rows + extra * jnp.minimum(i, 1), rows)
            between = of_left * get(nodes, left) + of_right * get(nodes, right)
            # An update in place is vectorised only if it does not read the same array.
            node = behind_barrier(points.key, jnp.add, between, deviation * normals[:motions])
            own = _overwritten(wanted, _blank(filler), normals[motions:])
            return put(nodes, i + 1, node), put(others, i, own)

        used = min(steps, count) if isinstance(steps, int) else jnp.minimum(steps, count)
        blank = jnp.zeros((count + 1, motions, batch_size)), _blank(filler, count)
        nodes, others = counted(used, place, blank)
        return cls(filler, _per_path(filler, points), steps, clock, route, nodes, others)

    def start(self) -> tuple[jax.Array, Draws]:
        return jnp.zeros(self.nodes.shape[1:]), self.per_path

    def _filling(self, index: Index, steps: int) -> Draws:
        """Pseudo-random draws, unless every step ends at a node."""
        fill = lambda: self.filler.sample(None, index, steps)[1]
        skip = lambda: _blank(self.filler, steps, but=None)
        if isinstance(self.steps, int):
            return fill() if self.steps > len(self.route) else skip()
        return either(self.steps > len(self.route), fill, skip)

    def _other_draws(self, filled: Draws, numbers: jax.Array) -> Draws:
        """All but the Brownian normals of some steps. They are `filled` beyond the first few."""

        def early() -> Draws:
            own = lambda x: jnp.take(x, numbers, axis=0, mode="clip")
            pick = jax.vmap(jnp.where)
            return {n: pick(numbers < len(x), own(x), filled[n]) for n, x in self.others.items()}

        late = lambda: {name: filled[name] for name in self.others}
        return either(numbers[0] < len(self.route), early, late) if self.others else {}

    def _on_the_first_branch(
        self, walked: jax.Array, index: Index, steps: int
    ) -> tuple[jax.Array, Draws]:
        def one(walked: jax.Array, given: tuple[Index, jax.Array]) -> tuple[jax.Array, jax.Array]:
            """A step of the Brownian bridge to the next node."""
            step, normals = index * steps + given[0], given[1]
            end, node = get(self.route, jnp.sum(self.route[:, 0] <= step))
            now, after, last = self.clock(jnp.stack([step, step + 1, end]))
            h, left = jnp.maximum(after - now, 0), jnp.maximum(last, after) - now
            root = jnp.sqrt(h)
            pull, free = _share(root, left), jnp.sqrt(jnp.maximum(1 - _share(h, left), 0))
            target = behind_barrier(self.filler.key, get, self.nodes, node)
            move = pull * (target - walked) + free * normals.reshape(walked.shape)
            move, walked = compute_once(move, walked + root * move)
            return walked, move.reshape(normals.shape)

        filled = self._filling(index, steps)
        walked, moves = scanned(one, walked, (np.arange(steps), filled["brownian"]))
        others = self._other_draws(filled, index * steps + jnp.arange(steps))
        return walked, others | {"brownian": moves}


def _blank(filler: Pseudorandom, *steps: int, but: str | None = "brownian") -> Draws:
    """Zeros for what is drawn at each step."""
    shapes = {name: d.shape for name, d in filler.wanted.items() if not d.once and name != but}
    return {name: jnp.zeros((*steps, *shape, filler.batch_size)) for name, shape in shapes.items()}


def _per_path(filler: Pseudorandom, points: Points) -> Draws:
    """What is drawn once for each path. Its coordinates follow those of the path's end."""
    noise, extra = filler.start()[1], min(_total(filler.wanted, True), MAX_PATH_DIMENSIONS)
    first = _total(filler.wanted, False)
    return _overwritten(filler.wanted, noise, points.normals(first, extra)) if extra else noise


def _total(wanted: Requests, once: bool) -> int:
    return sum(math.prod(d.shape) for d in wanted.values() if d.once == once and not d.bits)


def _overwritten(wanted: Requests, noise: Draws, normals: jax.Array) -> Draws:
    """`noise`, with the rows of `normals` in place of its first numbers, as far as they go."""
    found = dict(noise)
    for name, draws in sorted(item for item in noise.items() if not wanted[item[0]].bits):
        flat = draws.reshape(-1, draws.shape[-1])
        taken, normals = normals[: len(flat)], normals[len(flat) :]
        if wanted[name].uniform:
            taken = jnp.maximum(lax.erfc(taken / 2**0.5) / 2, 1e-12)
        found[name] = jnp.vstack([taken, flat[len(taken) :]]).reshape(draws.shape)
    return found

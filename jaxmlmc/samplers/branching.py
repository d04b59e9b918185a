"""Path branching: Giles and Haji-Ali, *Multilevel path branching for digital options*."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc.mesh import MAX_STEPS
from jaxmlmc.noise.sources import Pseudorandom, Source, inflated
from jaxmlmc.noise.threefry import fold
from jaxmlmc.payoffs.european import European
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.samplers.arguments import checked_paths
from jaxmlmc.samplers.kernel import Kernel, PathsKernel
from jaxmlmc.samplers.protocol import Missed, Sampler, Traits
from jaxmlmc.samplers.uniform import Uniform
from jaxmlmc.schemes import milstein
from jaxmlmc.sde import SDE
from jaxmlmc.support import checks
from jaxmlmc.support.books import Contents
from jaxmlmc.support.checks import Function
from jaxmlmc.support.loops import repeat
from jaxmlmc.support.settings import lenient

MAX_DEPTH = 24
_MAX_TREE_STEPS = 2**28


class Tree(NamedTuple):
    """The shape of one level's tree, counted in coarse steps."""

    length: Any  # from the root to a leaf
    depth: Any  # there are 2^depth leaves
    total: Any  # over all branches
    forks: Any  # (MAX_DEPTH,) steps at which each path splits in two, padded with `length`


@functools.cache
def trees(steps: int, eta: float) -> list[Tree]:
    """The trees of levels 1, 2, ..., as deep as the limits allow (Definitions 2.1 and 2.2)."""
    found: list[Tree] = []
    while (length := steps << len(found)) < MAX_STEPS:
        # The time left at fork k is 2^(-1 - eta k), down to about one coarse step.
        depth = math.floor(math.log2(length) / eta + 1e-9)
        if depth > MAX_DEPTH:
            break
        forks = [length - max(1, round(length * 2 ** (-1 - eta * k))) for k in range(depth)]
        total = length + sum((length - fork) << k for k, fork in enumerate(forks))
        if total > _MAX_TREE_STEPS:
            break
        found.append(Tree(length, depth, total, np.array(forks + [length] * (MAX_DEPTH - depth))))
    return found


class Walk(NamedTuple):
    """A depth-first walk of the tree. It keeps one pair for each depth, and none for a leaf."""

    position: Array
    leaf: Array
    pair: Any
    saved: Any
    totals: tuple[Array, Array]


class Branching(Sampler, PathsKernel):
    eta: str  # the number's repr: it shapes the trees, so it must be static
    book: Contents

    def trees(self) -> list[Tree]:
        return trees(self.paths.mesh.steps, float(self.eta))

    def sample(
        self, key: Array, level: Any, batch: Any, size: int, replicates: int | None = None
    ) -> tuple[Array, Array]:
        source = inflated(Pseudorandom(fold(key, batch), self.paths.draws(), size), self.inflation)
        coarsest = lambda: self.paths.walk(source, size)
        if isinstance(level, int):
            if level == 0:
                return coarsest()
            tree = self.trees()[level - 1]
            return self.climb(source, size, tree._replace(forks=tree.forks[: tree.depth + 1]))
        tree = Tree(*(jnp.asarray(np.array(column))[level - 1] for column in zip(*self.trees())))
        return lax.cond(level == 0, coarsest, lambda: self.climb(source, size, tree))

    def climb(self, source: Source, lanes: int, tree: Tree) -> tuple[Array, Array]:
        """The mean of (fine, coarse) over the leaves: equation (4)."""
        paths, forks = self.paths, jnp.asarray(tree.forks)
        split = 2 * tree.length // paths.mesh.steps
        length = paths.mesh.lengths(split)
        slot = lambda position: jnp.sum(forks < position)  # of the next fork

        def next_leaf(walk: Walk) -> tuple[Any, ...]:
            values = paths.end(lanes, walk.pair)
            leaf = walk.leaf + 1
            # The lowest set bit of a leaf's number is the last fork where it takes the new branch.
            fork = forks[jnp.maximum(tree.depth - lax.population_count(leaf ^ walk.leaf), 0)]
            pair = jax.tree.map(lambda saved: saved[slot(fork)], walk.saved)
            return fork, leaf, pair, jax.tree.map(jnp.add, walk.totals, values)

        def body(counter: Any, walk: Walk) -> Walk:
            # The counter runs over the whole tree, so no two branches share any noise.
            _, noise = source.draw(None, counter, 2)
            times = lambda j: paths.mesh.time(2 * walk.position + j, split)
            h = length(2 * walk.position)
            pair, position = paths.stride(lanes, walk.pair, times, h, noise), walk.position + 1
            save = lambda saved, x: lax.dynamic_update_index_in_dim(saved, x, slot(position), 0)
            walk = Walk(
                position, walk.leaf, pair, jax.tree.map(save, walk.saved, pair), walk.totals
            )
            carry_on = lambda walk: (walk.position, walk.leaf, walk.pair, walk.totals)
            position, leaf, pair, totals = lax.cond(
                position == tree.length, next_leaf, carry_on, walk
            )
            return Walk(position, leaf, pair, walk.saved, totals)

        root = paths.begin(lanes, source.start()[1], 2)
        saved = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(forks) + 1, *x.shape)), root)
        zero, nothing = jnp.zeros((), forks.dtype), jnp.zeros((*self.shape, lanes))
        fine, coarse = repeat(
            tree.total, body, Walk(zero, zero, root, saved, (nothing, nothing))
        ).totals
        return fine / (1 << tree.depth), coarse / (1 << tree.depth)

    def traits(self) -> Traits:
        batching = self.paths.batching(self.shape)
        return Traits(self.shape, batching, deepest=len(self.trees()), book=self.book)

    def cost(self, level: int) -> float:
        jumps = self.paths.sde.candidates()
        if level == 0:
            return self.paths.mesh.steps + jumps
        tree = self.trees()[level - 1]
        return (2 + jumps / tree.length) * tree.total * (1 + self.paths.antithetic)

    def on(self, level: int) -> Kernel:
        return self

    def uniform(self) -> Uniform:
        return Uniform(self.shape, self.paths, 2, "fast", self.book)

    def missed(self, level: int) -> Missed:
        return self.uniform().missed(level)

    def jump_remedy(self) -> str:
        return ""  # this is the remedy


@lenient
def branching(
    sde: SDE,
    payoff: Payoff,
    *,
    scheme: Function | str = milstein,
    steps: int = 2,
    eta: float = 1.0,
    antithetic: bool = False,
) -> Sampler:
    """The branching estimator of Definition 2.2, for `payoffs.european` with a discontinuous f.

    Level l has `steps * 2**l` fine steps. Paths split in two at the times
    t1 (1 - 2^(-1 - eta k)), rounded to coarse steps, and one sample is the mean over a tree.
    For an indicator, beta rises from 1/2 to 1 under Euler and from 1 to 2 under Milstein, while
    at eta = 1 the cost grows by a factor of about l / 2. `antithetic` is section 4's estimator
    for non-commutative noise, with beta about 3/2.
    """
    paths = checked_paths(sde, payoff, scheme, steps, antithetic)
    if not all(isinstance(part, European) for part in paths.payoff.parts()):
        raise ValueError(
            "branching needs payoffs.european: its forks crowd towards t1, which helps only a "
            "function of the final state. Use samplers.uniform for path-dependent payoffs."
        )
    shape, book = paths.outline()
    sampler = Branching(shape, paths, repr(checks.positive("eta", eta)), book)
    if not sampler.trees():
        raise ValueError(
            f"with eta={eta} and steps={steps}, level 1 would exceed 2^{MAX_DEPTH} leaves or "
            f"{_MAX_TREE_STEPS:,} steps in a tree. Raise eta or lower steps."
        )
    return sampler

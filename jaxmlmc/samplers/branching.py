"""The hierarchy of Giles and Haji-Ali, *Multilevel path branching for digital options*."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import Index, Words
from jaxmlmc.equations.sde import SDE
from jaxmlmc.paths import batches
from jaxmlmc.paths.loop import Batch
from jaxmlmc.paths.problem import checked_paths
from jaxmlmc.paths.steps import Path, outline
from jaxmlmc.paths.trees import MAX_DEPTH, MAX_TREE_STEPS, Tree, mean_over_leaves, trees
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.samplers.paths import PathSampler, checked_noise
from jaxmlmc.samplers.protocol import Missed, Sampler, Traits
from jaxmlmc.samplers.uniform import Uniform
from jaxmlmc.schemes.choice import SchemeLike
from jaxmlmc.schemes.milstein import milstein


class Branching(PathSampler):
    eta: str  # the number's repr: it shapes the trees, so it must be static

    def trees(self) -> list[Tree]:
        return trees(self.paths.mesh.steps, float(self.eta))[
            : self.paths.finest_split().bit_length() - 1
        ]

    def sample(
        self, key: Words, level: Index, batch: Index, size: int, replicates: int | None = None
    ) -> tuple[Array, Array]:
        paths, splits = self.aligned_paths(), [2**n for n in range(1 + len(self.trees()))]
        source = lambda level: self.source(key, batch, size, replicates, splits, 0, level)
        coarsest = lambda: batches.sample(paths, source(0), Batch(size))
        correction = lambda tree: mean_over_leaves(
            Path(paths), source(level), size, tree, self.shape
        )
        if isinstance(level, int):
            if level == 0:
                return coarsest()
            tree = self.trees()[level - 1]
            return correction(tree._replace(forks=tree.forks[: tree.depth + 1]))
        tree = Tree(*(jnp.asarray(np.array(column))[level - 1] for column in zip(*self.trees())))
        return lax.cond(level == 0, coarsest, lambda: correction(tree))

    def traits(self) -> Traits:
        order = min(1.0, self.paths.weak_order())
        return super().traits()._replace(deepest=len(self.trees()), weak_order=order)

    def spec(self) -> Spec:
        return super().spec() | {"kind": "branching", "eta": self.eta}

    def cost(self, level: int) -> float:
        jumps = self.paths.sde.candidates()
        if level == 0:
            return self.paths.mesh.steps + jumps
        tree = self.trees()[level - 1]
        return float((2 + jumps / tree.length) * tree.total * (1 + self.paths.antithetic))

    def uniform(self) -> Uniform:
        return Uniform(self.shape, self.paths, self.noise, self.book, 2, tilt=self.tilt)

    def missed(self, level: int) -> Missed:
        return self.uniform().missed(level)

    def jump_remedy(self) -> str:
        return ""  # this is the remedy


@entry_point
def branching(
    sde: SDE,
    payoff: Payoff,
    *,
    scheme: SchemeLike = milstein,
    steps: int = 2,
    eta: float = 1.0,
    antithetic: bool = False,
    noise: str = "fast",
) -> Sampler:
    """Path branching, for a discontinuous function of the final state.

    Paths split in two at the times t1 (1 - 2^(-1 - eta k)), rounded to coarse steps, and one sample
    is the mean over a tree: Definition 2.2 of Giles and Haji-Ali. For an indicator, beta rises from
    1/2 to 1 under Euler and from 1 to 2 under Milstein.

    Args:
        sde, payoff: the problem. The payoff must read only the final state, as `european` does.
        scheme: as in `uniform`.
        steps: on level 0. Level l has `steps * 2**l` fine steps.
        eta: how fast the forks crowd towards t1. At 1 the cost grows by a factor of about l / 2.
        antithetic: the paper's section 4, for non-commutative noise. Beta is then about 3/2.
        noise: as in `uniform`. Sobol points drive one path from the root to a leaf.

    Returns:
        A sampler.

    Raises:
        ValueError: if the payoff follows the path, or the trees would be too large.
    """
    paths = checked_paths(sde, payoff, scheme, steps, antithetic)
    if not paths.payoff.reads_only("final"):
        raise ValueError(
            "branching needs payoffs.european: its forks crowd towards t1, which helps only a "
            "function of the final state. Use samplers.uniform for path-dependent payoffs."
        )
    shape, book = outline(paths)
    sampler = Branching(
        shape, paths, checked_noise(noise, paths), book, repr(checks.positive("eta", eta))
    )
    if not sampler.trees():
        raise ValueError(
            f"with eta={eta} and steps={steps}, level 1 would exceed 2^{MAX_DEPTH} leaves or "
            f"{MAX_TREE_STEPS:,} steps in a tree. Raise eta or lower steps."
        )
    return sampler

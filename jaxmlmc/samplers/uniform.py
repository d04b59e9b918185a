"""The standard hierarchy: each level splits every step of the one before by a constant factor."""

import jax
import numpy as np
from jax import Array

from jaxmlmc._backend import IS_PLAIN
from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point, is_for_an_accelerator
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import ArrayLike, Index, PyTree, Words
from jaxmlmc.equations.mesh import MAX_STEPS, mesh_through
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise.sources import Source
from jaxmlmc.paths import batches
from jaxmlmc.paths.loop import Batch
from jaxmlmc.paths.problem import Paths, checked_paths
from jaxmlmc.paths.steps import outline
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.paths import PathSampler, checked_noise, entry
from jaxmlmc.samplers.protocol import Missed, Sampler, Sums, Traits
from jaxmlmc.samplers.time_resolution.levels import missed_by
from jaxmlmc.schemes.averaged import Averaged
from jaxmlmc.schemes.choice import SchemeLike
from jaxmlmc.schemes.milstein import milstein

MAX_REFINEMENT = 4096


class Uniform(PathSampler):
    refinement: int
    # The levels to leave out at the coarse end, if a pilot chose them. In a kernel it is traced.
    first: PyTree = None

    def split(self, level: int) -> int:
        """The fine steps that a level takes in each step of the mesh."""
        return self.refinement ** (level + (self.first or 0))

    def first_with(self, steps: int) -> int:
        """The `first` for a level 0 of at least so many steps, and no fewer than it has now."""
        first = self.first or 0
        while self.paths.mesh.steps * self.refinement**first < steps:
            first += 1
        return first

    def averaged(self, nodes: int) -> "Uniform":
        """The sampler with the means of the curves over each step, in place of exact steps.

        The quadrature then holds the breaks, so the mesh need not unless the parameters move it.
        """
        paths, times = self.paths, lambda mesh: mesh.time(np.arange(mesh.steps + 1), 1)
        mesh = paths.mesh
        if not checks.is_traced(mesh):
            mesh = mesh_through(paths.sde.t1, 1, paths.payoff.mesh_points())
        scheme = Averaged.over(paths.sde, times(mesh), times(paths.mesh), nodes)
        return self.replace(paths=paths.replace(mesh=mesh, scheme=scheme))

    def splits(self) -> list[int]:
        """The same for every level that there can be, whichever is the first."""
        splits = (self.refinement**level for level in range(MAX_STEPS.bit_length()))
        return [split for split in splits if split <= self.paths.finest_split()]

    def sample(
        self, key: Words, level: Index, batch: Index, size: int, replicates: int | None = None
    ) -> tuple[Array, Array]:
        paths, splits = self.aligned_paths(), self.splits()
        first = 0 if self.first is None else self.first

        def pairs(level: Index, refinement: int) -> tuple[Array, Array]:
            finest = first + level
            source = self.source(key, batch, size, replicates, splits, first, finest)
            split = entry(splits, finest) // refinement
            return self.coupled(paths, source, Batch(size, split, refinement), level)

        coarsest = lambda: pairs(0, 1)
        correction = lambda: pairs(level, self.refinement)
        if isinstance(level, int):
            return correction() if level else coarsest()
        return jax.lax.cond(level == 0, coarsest, correction)

    def coupled(
        self, paths: Paths, source: Source, batch: Batch, level: Index
    ) -> tuple[Array, Array]:
        """The fine and the coarse values of a batch."""
        return batches.sample(paths, source, batch)

    def is_static(self) -> bool:
        return self.paths.is_exact()  # then only level 0 is likely to be compiled

    def run(self, key: Words, level: int, batches: range, size: int) -> Sums:
        """The first level goes in as a number, so that the pilot's compilation serves the run."""
        moving = self if self.first is None else self.replace(first=np.array(self.first, np.int32))
        if self._gathers(level, batches.start, size):
            moving = moving.replace(paths=self.paths.replace(gathers=True))
        return PathSampler.run(moving, key, level, batches, size)

    def _gathers(self, level: int, done: int, size: int) -> bool:
        """Whether the few paths that jump, or have yet to exit, should step apart from the others.

        Unless seldom jumps suit level 0, that takes a second kernel, which only a long run repays.
        `done` is the number of batches that this level has so far.
        """
        policy, steps = POLICY.batches, self.paths.mesh.steps
        if IS_PLAIN or is_for_an_accelerator() or size > max(policy.sizes):
            return False
        is_long = done * size * self.cost(level) >= policy.second_kernel
        if self.paths.sde.jumps is None:
            return is_long and self.paths.may_end_early() and self.tilt is None
        steps *= self.split(max(0, level - 1)) if is_long else 1
        return self.paths.sde.candidates() <= policy.seldom * steps

    def has_short_loops(self) -> bool:
        return self.paths.gathers

    def traits(self) -> Traits:
        deepest, order = len(self.splits()) - 1 - (self.first or 0), self.paths.weak_order()
        return (
            super().traits()._replace(refinement=self.refinement, weak_order=order, deepest=deepest)
        )

    def spec(self) -> Spec:
        levels = {"refinement": self.refinement, "first": self.first or 0}
        return super().spec() | {"kind": "uniform", **levels}

    def cost(self, level: int) -> float:
        twins = 2 if self.paths.antithetic and level else 1
        steps = self.paths.mesh.steps * self.split(level)
        return (steps + self.paths.sde.candidates()) * twins

    def uniform(self) -> "Uniform":
        return self

    def missed(self, level: int) -> Missed:
        return missed_by(self.paths, self.split(level))

    def jump_remedy(self) -> str | None:
        may_jump = self.tilt is not None or self.paths.sde.jump_order
        return None if may_jump else self.paths.payoff.traits().jump_remedy


@entry_point
def uniform(
    sde: SDE,
    payoff: Payoff,
    *,
    scheme: SchemeLike = milstein,
    steps: int = 1,
    refinement: int = 2,
    antithetic: bool = False,
    noise: str = "fast",
    mesh: ArrayLike = None,
    areas: bool = False,
) -> Sampler:
    """The standard hierarchy, in which level l has `steps * refinement**l` equal steps.

    With `mesh` or the SDE's `breaks`, level 0 steps to each of those times, and in between takes
    equal steps of at most t1 / steps. Each further level splits every step in `refinement`. If t1
    is infinite, a pilot run chooses the steps and the horizon.

    Args:
        sde, payoff: the problem.
        scheme: one of `schemes` or its name, or your own. Or "exact" for an SDE of the form of
            `gbm`, or a linear one with additive noise, hand-written or not; "exponential" if that
            has a mild remainder; "log" for Milstein's step in the logarithm of a positive state;
            "quadratic" for `models.cir` and `models.heston`; "preferred" for the scheme that the
            SDE was given; "tamed" for a drift that grows fast; "heun" if it oscillates for long;
            "implicit" for a stiff one; "midpoint" if that also oscillates; "harmonic" for a
            diffusion that jumps with the state.
        steps: on level 0. A path has at most 2^24.
        refinement: the ratio of the steps of two neighbouring levels.
        antithetic: average each fine path with a twin that takes the increments of every coarse
            step in reverse order (Giles and Haji-Ali, section 4). Under Milstein with
            non-commutative noise, it lifts beta from 1 to 2 for a smooth f and to 3/2 for a call.
        noise: "fast" draws float32 normals; "jax" uses `jax.random` at full precision; "sobol"
            uses 32 scrambles of Sobol's sequence (Giles and Waterhouse, *Multilevel quasi-Monte
            Carlo path simulation*).
        mesh: times in [t0, t1], in any order, that level 0 steps to.
        areas: add the Lévy areas to Milstein's step, or to a "tamed", "log" or "quadratic" one.
            Under non-commutative noise, a barrier or a lookback then has a beta near 3/2.

    Returns:
        A sampler, for `estimate`, `diagnose`, `expectation` or `greeks`.

    Raises:
        ValueError: if the payoff or the scheme does not suit the SDE, or an option is out of range.
        TypeError: if JAX cannot trace one of the functions.
    """
    refinement = checks.integer("refinement", refinement, 2, MAX_REFINEMENT)
    if isinstance(sde, SDE) and sde.is_endless:
        from jaxmlmc.samplers.long_runs.sampler import without_end  # which builds on this module

        if mesh is not None or refinement != 2 or areas:
            raise ValueError("with no t1, uniform takes no mesh, refinement or areas")
        return without_end(sde, payoff, scheme, antithetic, noise)
    paths = checked_paths(
        sde, payoff, scheme, steps, antithetic, refinement=refinement, mesh=mesh, areas=areas
    )
    if (fine := paths.mesh.steps * refinement) > MAX_STEPS:
        raise ValueError(f"steps * refinement must be at most {MAX_STEPS:,}, got {fine:,}")
    shape, book = outline(paths)
    return Uniform(shape, paths, checked_noise(noise, paths), book, refinement)

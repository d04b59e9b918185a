"""The standard hierarchy: uniform steps, refined by a constant factor."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.correlation import Aligned
from jaxmlmc.mesh import MAX_STEPS
from jaxmlmc.noise.quasirandom import Quasirandom
from jaxmlmc.noise.sobol import Points
from jaxmlmc.noise.sources import Pseudorandom, Source, inflated
from jaxmlmc.noise.threefry import fold
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.samplers.arguments import checked_paths
from jaxmlmc.samplers.kernel import Kernel, PathsKernel
from jaxmlmc.samplers.protocol import Missed, Sampler, Sums, Traits
from jaxmlmc.samplers.scan.resolution import missed_by
from jaxmlmc.samplers.stepping import Paths
from jaxmlmc.schemes import milstein
from jaxmlmc.sde import SDE
from jaxmlmc.support import checks
from jaxmlmc.support.books import Contents
from jaxmlmc.support.checks import Function
from jaxmlmc.support.settings import lenient

_SCRAMBLES = 32
MAX_SOBOL_MOTIONS = 20_000


class Uniform(Sampler, PathsKernel):
    refinement: int
    noise: str
    book: Contents
    # The levels to leave out at the coarse end, if a pilot chose them.
    first: Any = None

    def split(self, level: int) -> int:
        """The fine steps that a level takes in each step of the mesh."""
        return self.refinement ** (level + (self.first or 0))

    def splits(self) -> list[int]:
        """For any level that may be the first, the fine steps in each step of the mesh."""
        splits = (self.refinement**level for level in range(25))
        return [split for split in splits if split * self.paths.mesh.steps <= MAX_STEPS]

    def sample(
        self, key: Array, level: Any, batch: Any, size: int, replicates: int | None = None
    ) -> tuple[Array, Array]:
        paths, splits = _aligned(self.paths) if self.noise == "sobol" else self.paths, self.splits()
        filler = Pseudorandom(fold(key, batch), paths.draws(), size, self.noise != "jax")
        first = 0 if self.first is None else self.first

        def walk(finest: Any, refinement: int) -> tuple[Array, Array]:
            source: Source = filler
            if self.noise == "sobol":
                scrambles, steps = replicates or _SCRAMBLES, [paths.mesh.steps * n for n in splits]
                points = Points(key, batch, size // scrambles, scrambles, 0)
                source = Quasirandom.build(filler, points, steps, finest)
            split = splits[finest] if isinstance(finest, int) else jnp.asarray(splits)[finest]
            return self.walk(paths, source, size, split // refinement, refinement)

        coarsest, correction = lambda: walk(first, 1), lambda: walk(first + level, self.refinement)
        if isinstance(level, int):
            return correction() if level else coarsest()
        return jax.lax.cond(level == 0, coarsest, correction)

    def walk(
        self, paths: Paths, source: Any, lanes: int, split: Any, refinement: int
    ) -> tuple[Array, Array]:
        return paths.walk(inflated(source, self.inflation), lanes, split, refinement)

    def is_static(self) -> bool:
        return self.paths.weak_order() == math.inf  # then only level 0 is likely to be compiled

    def run(self, key: Any, level: int, batches: range, size: int) -> Sums:
        """Here the first level is a number, so that the pilot's compilation serves the run."""
        moving = self if self.first is None else self.replace(first=np.array(self.first, np.int32))
        return PathsKernel.run(moving, key, level, batches, size)

    def traits(self) -> Traits:
        batching, scrambles = self.paths.batching(self.shape), _SCRAMBLES * (self.noise == "sobol")
        if scrambles:
            batching = batching.scrambled(scrambles)
        order, deepest = self.paths.weak_order(), len(self.splits()) - 1 - (self.first or 0)
        return Traits(
            self.shape, batching, self.refinement, order, deepest, scrambles, book=self.book
        )

    def cost(self, level: int) -> float:
        twins = 2 if self.paths.antithetic and level else 1
        steps = self.paths.mesh.steps * self.split(level)
        return (steps + self.paths.sde.candidates()) * twins

    def on(self, level: int) -> Kernel:
        return self

    def uniform(self) -> "Uniform":
        return self

    def missed(self, level: int) -> Missed:
        return missed_by(self.paths, self.split(level))

    def jump_remedy(self) -> str | None:
        return self.paths.payoff.jump_remedy


def _aligned(paths: Paths) -> Paths:
    """The same paths, with Sobol's best coordinate on the monitored scalar's own noise."""
    sde, x0 = paths.sde, jnp.asarray(paths.sde.x0)
    if math.prod(sde.noise_shape) == 1:
        return paths
    exposure = sde.exposure(sde.b(jnp.zeros(()), x0), paths.payoff.parts()[0].monitor_gradient(x0))
    return paths.replace(sde=sde.replace(correlation=Aligned.along(sde.correlation, exposure)))


@lenient
def uniform(
    sde: SDE,
    payoff: Payoff,
    *,
    scheme: Function | str = milstein,
    steps: int = 1,
    refinement: int = 2,
    antithetic: bool = False,
    noise: str = "fast",
    mesh: Any = None,
) -> Sampler:
    """Level l has `steps * refinement**l` equal steps, at most 2^24.

    With `mesh` or the SDE's `breaks`, level 0 steps to each of those times, and in between takes
    equal steps of at most t1 / steps. Each further level splits every step in `refinement`.

    Args:
        scheme: one of `schemes` or its name, or your own `(sde, t, x, h, dw) -> x`. Or "exact" for
            an SDE of the form of `abm`, `gbm` or `ornstein_uhlenbeck`, hand-written or not; "log"
            for Milstein's step in the logarithm of a positive state; "quadratic" for `models.cir`
            and `models.heston`; "tamed" for a drift that grows fast; "implicit" for a stiff one;
            "midpoint" if it also oscillates; "harmonic" for a diffusion that jumps with the state.
        antithetic: average each fine path with a twin that takes the increments of every coarse
            step in reverse order (Giles and Haji-Ali, section 4). Under Milstein with
            non-commutative noise, it lifts beta from 1 to 2 for a smooth f and to 3/2 for a call.
        noise: "fast" draws float32 normals; "jax" uses `jax.random` at full precision; "sobol"
            uses 32 scrambles of Sobol's sequence (Giles and Waterhouse, *Multilevel quasi-Monte
            Carlo path simulation*).
        mesh: times in [t0, t1], in any order, that level 0 steps to.
    """
    refinement = checks.integer("refinement", refinement, 2, 4096)
    checks.choice("noise", noise, ("fast", "jax", "sobol"))
    paths = checked_paths(sde, payoff, scheme, steps, antithetic, refinement=refinement, mesh=mesh)
    if (fine := paths.mesh.steps * refinement) > MAX_STEPS:
        raise ValueError(f"steps * refinement must be at most {MAX_STEPS:,}, got {fine:,}")
    if noise == "sobol" and np.prod(sde.noise_shape) > MAX_SOBOL_MOTIONS:
        raise ValueError(f'noise="sobol" allows at most {MAX_SOBOL_MOTIONS:,} Brownian motions')
    shape, book = paths.outline()
    return Uniform(shape, paths, refinement, noise, book)

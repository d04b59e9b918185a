"""What the samplers of SDE paths share: their noise, their batches and their tilt."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc._backend.generator import ALL_ROUNDS
from jaxmlmc._support import checks
from jaxmlmc._support.books import Contents
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import Index, Shape, Words
from jaxmlmc.equations.correlation import Aligned
from jaxmlmc.equations.mesh import Even
from jaxmlmc.noise.keys import fold
from jaxmlmc.noise.quasirandom import Clock, Quasirandom, counting
from jaxmlmc.noise.sobol import Points
from jaxmlmc.noise.sources import Inflated, Pseudorandom, Source
from jaxmlmc.paths.problem import Paths
from jaxmlmc.paths.tilting import Tilt
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.batching import Batching
from jaxmlmc.samplers.kernel import Kernel
from jaxmlmc.samplers.protocol import Sampler, Sums, Traits

MAX_SOBOL_MOTIONS = 20_000  # Joe and Kuo's table has 21,201 dimensions


class PathSampler(Sampler, Kernel):
    """A sampler that is its own kernel on every level."""

    paths: Paths
    noise: str
    book: Contents
    tilt: Tilt | None = dataclasses.field(default=None, kw_only=True)

    def source(
        self,
        key: Words,
        batch: Index,
        size: int,
        replicates: int | None,
        splits: Sequence[int],
        first: Index,
        finest: Index,
    ) -> Source:
        """The noise of one batch. The first four arguments are those of `Kernel.sample`.

        Level 0 takes `splits[first]` steps in each step of the mesh, and the fine paths of this
        batch take `splits[finest]`.
        """
        mesh, wanted = self.paths.mesh, self.paths.requests()
        filler = Pseudorandom(fold(key, batch), wanted, size, self.noise != "jax", self.rounds)
        source: Source = filler
        if self.noise == "sobol":
            scrambles = replicates or POLICY.batches.scrambles
            points = Points(key, batch, size // scrambles, scrambles, 0)
            meshes, clock = [mesh.steps * n for n in splits], self._clock(entry(splits, finest))
            source = Quasirandom.build(filler, points, meshes, finest, clock)
        if self.tilt is not None:
            coarsest = entry(splits, first)
            split = entry(splits, finest) // coarsest
            return self.tilt.applied(source, filler, mesh.steps * coarsest, split)
        return source if self.inflation is None else Inflated(source, self.inflation)

    def _clock(self, split: Index) -> Clock:
        """The one for Sobol's bridge. The noise that identifies a stored run counts only steps."""
        if isinstance(self.paths.mesh, Even) or self.rounds == ALL_ROUNDS:
            return counting
        mesh = lax.stop_gradient(self.paths.mesh)
        return lambda steps: mesh.time(jnp.asarray(steps), split)

    def aligned_paths(self, *, is_fixed: bool = False) -> Paths:
        """The same paths, but with Sobol's best coordinate on the monitored scalar's own noise.

        If that turn of the noise `is_fixed`, it has no derivatives.
        """
        sde, x0 = self.paths.sde, jnp.asarray(self.paths.sde.x0)
        # A tilt's drifts were found for the Brownian motions as they are.
        if self.noise != "sobol" or sde.motions == 1 or self.tilt is not None:
            return self.paths
        gradient = self.paths.payoff.parts()[0].monitor_gradient(x0)
        correlation = Aligned.along(
            sde.correlation, sde.exposure(sde.b(jnp.zeros(()), x0), gradient)
        )
        if is_fixed:
            correlation = correlation.replace(mirror=lax.stop_gradient(correlation.mirror))
        return self.paths.replace(sde=sde.replace(correlation=correlation))

    def traits(self) -> Traits:
        batching = batching_of(self.paths, self.shape)
        traits = Traits(self.shape, batching, book=self.book, may_jump=self.paths.payoff.can_jump())
        if self.noise != "sobol":
            return traits
        scrambles = POLICY.batches.scrambles
        return traits._replace(batching=batching.scrambled(scrambles), replicates=scrambles)

    def spec(self) -> Spec:
        return {**self.paths.spec(), "noise": self.noise, "tilt": self.tilt}

    def on(self, level: int) -> Kernel:
        return self

    def unnamed(self) -> Self:
        return self.replace(book=(), paths=self.paths.replace(payoff=self.paths.payoff.unnamed()))

    def run(self, key: Words, level: int, batches: range, size: int) -> Sums:
        again = lambda paths: Kernel.run(self.replace(paths=paths), key, level, batches, size)
        fails = lambda sums: not np.isfinite(sums.powers[0]).all()
        if fails(sums := Kernel.run(self, key, level, batches, size)):
            self.paths.blame(lambda paths: fails(again(paths)))
        return sums


def entry(table: Sequence[int], n: Index) -> Index:
    """`table[n]`, where n may be traced."""
    return table[n] if isinstance(n, int) else jnp.asarray(table)[n]


def batching_of(paths: Paths, shape: Shape) -> Batching:
    """The batches that suit paths whose value has this shape."""
    size, requests = paths.sde.x0.size, paths.requests().values()
    width = max(size, *(math.prod(request.shape) for request in requests if not request.once))
    stored = sum(math.prod(request.shape) for request in requests if request.once)
    stored += sum(part.traits().states_kept * size for part in paths.payoff.parts())
    if paths.weights and paths.weights.density:
        stored += paths.weights.density.coefficients.size
    return Batching.of(width, math.prod(shape), stored).slowed(paths.operations())


def checked_noise(noise: str, paths: Paths) -> str:
    checks.choice("noise", noise, ("fast", "jax", "sobol"))
    if noise == "sobol" and paths.sde.motions > MAX_SOBOL_MOTIONS:
        raise ValueError(f'noise="sobol" allows at most {MAX_SOBOL_MOTIONS:,} Brownian motions')
    return noise

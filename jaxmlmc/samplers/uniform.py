"""The standard hierarchy: uniform steps, refined by a constant factor."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.correlation import Aligned
from jaxmlmc.noise.quasirandom import Quasirandom
from jaxmlmc.noise.sobol import Points
from jaxmlmc.noise.sources import Pseudorandom, Source
from jaxmlmc.noise.threefry import fold
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.samplers.arguments import checked_paths
from jaxmlmc.samplers.protocol import Sampler, Traits
from jaxmlmc.samplers.stepping import MAX_STEPS, Paths
from jaxmlmc.schemes import milstein
from jaxmlmc.sde import SDE
from jaxmlmc.support import checks
from jaxmlmc.support.checks import Function

REPLICATES = 32
_MAX_SOBOL_MOTIONS = 20_000


class Uniform(Paths):
    refinement: int
    noise: str
    replicates: int

    def meshes(self) -> list[int]:
        """The number of fine steps on each level."""
        counts = (self.steps * self.refinement**level for level in range(25))
        return [count for count in counts if count <= MAX_STEPS]

    def sample(self, key: Array, level: Any, batch: Any, size: int) -> tuple[Array, Array]:
        paths = self._aligned() if self.replicates else self
        needs = self.payoff.needs(self.sde)
        filler = Pseudorandom(
            fold(key, batch), self.sde.noise_shape, needs, size, self.noise != "jax"
        )

        def source(meshes: list[int], which: Any) -> Source:
            if not self.replicates:
                return filler
            points = Points(key, batch, size // self.replicates, self.replicates, 0)
            return Quasirandom.build(filler, points, meshes, which)

        def coarsest() -> tuple[Array, Array]:
            return paths.walk(source([self.steps], 0), size, self.steps)

        def correction() -> tuple[Array, Array]:
            meshes = self.meshes()
            steps = meshes[level - 1] if isinstance(level, int) else jnp.asarray(meshes)[level - 1]
            return paths.walk(source(meshes, level), size, steps, self.refinement)

        if isinstance(level, int):
            return correction() if level else coarsest()
        return jax.lax.cond(level == 0, coarsest, correction)

    def _aligned(self) -> "Uniform":
        """The same sampler, with Sobol's best coordinate on the monitored scalar's own noise."""
        sde, x0 = self.sde, jnp.asarray(self.sde.x0)
        if math.prod(sde.noise_shape) == 1:
            return self
        exposure = sde.exposure(sde.b(jnp.zeros(()), x0), self.payoff.monitor_gradient(x0))
        return self.replace(sde=sde.replace(correlation=Aligned.along(sde.correlation, exposure)))

    def cost(self, level: int) -> float:
        return self.steps * self.refinement**level * (2 if self.antithetic and level else 1)

    def traits(self) -> Traits:
        return Traits(
            self.shape,
            self.width,
            self.refinement,
            self.payoff.weak_order(),
            len(self.meshes()) - 1,
            self.replicates,
            self.payoff.jump_remedy,
        )


def uniform(
    sde: SDE,
    payoff: Payoff,
    *,
    scheme: Function | str = milstein,
    steps: int = 1,
    refinement: int = 2,
    antithetic: bool = False,
    noise: str = "fast",
) -> Sampler:
    """Level l has `steps * refinement**l` equal steps, at most 2^24.

    Args:
        scheme: one of `schemes` or its name, or your own `(sde, t, x, h, dw) -> x`.
        antithetic: average each fine path with a twin that takes the increments of every coarse
            step in reverse order (Giles and Haji-Ali, section 4). Under Milstein with
            non-commutative noise, it lifts beta from 1 to 2 for a smooth f and to 3/2 for a call.
        noise: "fast" draws float32 normals; "jax" uses `jax.random` at full precision; "sobol"
            uses 32 scrambles of Sobol's sequence (Giles and Waterhouse, *Multilevel quasi-Monte
            Carlo path simulation*).
    """
    fields = checked_paths(sde, payoff, scheme, steps, antithetic)
    refinement = checks.integer("refinement", refinement, 2, 4096)
    checks.choice("noise", noise, ("fast", "jax", "sobol"))
    if fields["steps"] * refinement > MAX_STEPS:
        raise ValueError(
            f"steps * refinement must be at most {MAX_STEPS:,}, got {steps * refinement:,}"
        )
    if noise == "sobol" and np.prod(sde.noise_shape) > _MAX_SOBOL_MOTIONS:
        raise ValueError(f'noise="sobol" allows at most {_MAX_SOBOL_MOTIONS:,} Brownian motions')
    replicates = REPLICATES if noise == "sobol" else 0
    return Uniform(**fields, refinement=refinement, noise=noise, replicates=replicates)

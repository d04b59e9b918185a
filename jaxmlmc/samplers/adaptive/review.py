"""What an adaptive hierarchy knows that its samples cannot show."""

import functools
from typing import Any

import jax
import numpy as np

from jaxmlmc.noise.threefry import fold
from jaxmlmc.samplers.adaptive import version1
from jaxmlmc.samplers.review import Missed
from jaxmlmc.samplers.scan.grid import mesh_of
from jaxmlmc.samplers.scan.review import PathsReview

_SCANNED_PATHS = 8


class AdaptiveReview(PathsReview):
    always_x64 = True

    def __init__(self, sampler: Any) -> None:
        super().__init__(sampler.paths, () if sampler.reporting else sampler.shape)
        self.sampler, self.jump_remedy = sampler, None
        self.following = lambda choices: sampler.replace(
            choices=choices if choices == version1.CHOICES else (), pilot=None, mean_steps=None
        )

    def is_too_coarse(self, level: int, cost: float, bias: float) -> bool:
        """A level that leaves most meshes as they were has tiny corrections, whatever its bias.

        So its own tolerance must pass. The duals behind that cannot see a jump or a kink, so it
        must also have done the work of a sweep of the initial mesh and of one four times finer.
        """
        unrefined = cost < (1 + 4) * self.sampler.survey().steps
        # Paths that start outside take no steps, and are exact on every level.
        return bool(cost and (unrefined or self.sampler.tolerance(level) > bias))

    def missed(self, level: int) -> Missed:
        """The hitting errors already refine around exits, so those are left out."""
        times = functools.cache(lambda: self._typical_mesh(level))
        with jax.enable_x64(True):
            return self.scan.missed(lambda t: mesh_of(times())(t), exits=False)

    def _typical_mesh(self, level: int) -> np.ndarray:
        """The times of a pilot path up to its exit. Of a few, it is the one that goes furthest."""
        sampler, furthest = self.sampler, np.zeros(1)
        for n in range(_SCANNED_PATHS):
            key = fold(sampler.key, 2**31 + n)
            path, store = sampler.refined(key, level, range(1))
            used = int(path.fine[0, -1])
            ends = np.add(np.asarray(store.mesh.t), np.asarray(store.mesh.dt))[:used]
            furthest = max(furthest, np.append(0, ends), key=np.max)
            if used == path.count[0]:
                break
        return furthest

"""The samples that a pure estimator takes, cut into turns of one shape so that it compiles once."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._support.settings import is_for_an_accelerator
from jaxmlmc._support.types import Index, Numbers, Words
from jaxmlmc.noise.keys import fold
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.kernel import Kernel
from jaxmlmc.samplers.protocol import Sampler

Kernels = list[Kernel]  # one for each level, or one for all


class Schedule(NamedTuple):
    """Each *turn* draws some batches of one level side by side. The last of a level is masked."""

    counts: tuple[int, ...]  # samples on each level
    chances: tuple[float, ...]  # that each level is taken at all
    costs: tuple[float, ...]  # of one sample
    size: int  # of a batch
    batches: int  # in a turn
    replicates: int  # in a batch, each of which gets an equal share of the samples; or 0

    @classmethod
    def of(
        cls,
        sampler: Sampler,
        counts: tuple[int, ...],
        chances: tuple[float, ...] | None = None,
        batch_size: int | None = None,
    ) -> "Schedule":
        """The schedule whose turns have the size that takes the least time."""
        traits, policy = sampler.traits(), POLICY.pure
        groups, usual = traits.replicates or 1, traits.batching.size(batch_size)
        counts = tuple(-(-count // groups) * groups for count in counts)
        costs = tuple(map(sampler.cost, range(len(counts))))
        halvings = range(usual.bit_length() if batch_size is None else 1)
        sizes = [traits.batching.size(min(usual >> n, max(counts))) for n in halvings]
        doublings = range(traits.batching.most_side_by_side(usual).bit_length())
        shapes = {(size, 1) for size in sizes} | {(sizes[0], 2**n) for n in doublings}
        idle = policy.idle_batches[is_for_an_accelerator()] * traits.batching.size()
        chances = chances or (1.0,) * len(counts)
        tried = (cls(counts, chances, costs, n, m, traits.replicates) for n, m in sorted(shapes))
        return min(tried, key=lambda schedule: schedule.work(idle))

    @property
    def paths(self) -> int:
        """The samples in a whole turn."""
        return self.size * self.batches

    @property
    def turns(self) -> np.ndarray:
        """Their number on each level."""
        return -(-np.array(self.counts) // self.paths)

    @property
    def is_random(self) -> bool:
        return min(self.chances) < 1

    def work(self, idle: float) -> float:
        """The expected cost, if each turn also takes the time of so many idle paths."""
        return float(np.sum(self.turns * (self.paths + idle) * self.costs * self.chances))

    def filled(self) -> "Schedule":
        """The same turns, with none of their samples masked."""
        return self._replace(counts=tuple((self.turns * self.paths).tolist()))

    def deepest_cost(self) -> int:
        """A bound on the turns of any loop in a kernel."""
        return max(2, math.ceil(max(self.costs) / 2))

    def taken(self, key: Words) -> Array:
        """Whether each level is taken. Each decides for itself."""
        if not self.is_random:
            return jnp.ones(len(self.counts), bool)
        toss = lambda level: fold(fold(key, 2**32 - 2), level)[0]
        return jax.vmap(toss)(jnp.arange(len(self.counts))) <= self._thresholds()

    def weights(self) -> np.ndarray:
        """One over each level's chance, exactly as `taken` rounds it."""
        return 2.0**32 / (self._thresholds() + 1.0)

    def _thresholds(self) -> np.ndarray:
        return (np.ceil(np.array(self.chances) * 2.0**32) - 1).astype(np.uint32)

    def draw(self, kernels: Kernels, key: Words, level: Index, turn: Index) -> tuple[Array, ...]:
        """One turn's corrections and fine values, each (entries, paths)."""

        def batch(kernel: Kernel, own_level: Index, number: Index) -> tuple[Array, Array]:
            fine, coarse = kernel.sample(fold(key, level), own_level, number, self.size)
            return fine - coarse, fine

        def whole(kernel: Kernel, own_level: Index) -> tuple[Array, ...]:
            one = functools.partial(batch, kernel, own_level)
            if self.batches == 1:
                found = one(turn)
            else:
                numbers = turn * self.batches + jnp.arange(self.batches)
                found = jax.vmap(one, out_axes=-2)(numbers)
            return tuple(x.reshape(-1, self.paths) for x in found)

        if len(kernels) == 1:
            return whole(kernels[0], level if len(self.counts) > 1 else 0)
        return lax.switch(level, [functools.partial(whole, x, n) for n, x in enumerate(kernels)])

    def wanted(self, level: Index, turn: Index) -> Numbers | bool:
        """Which of a turn's samples count."""
        groups = self.replicates or 1
        full, rest = np.divmod(self.counts, self.paths)
        if not rest.any():
            return True
        length = self.size // groups
        number, _, within = np.indices((self.batches, groups, length)).reshape(3, -1)
        places = jnp.asarray(number * length + within)
        return (turn < jnp.asarray(full)[level]) | (places < jnp.asarray(rest // groups)[level])

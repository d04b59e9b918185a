"""The samples that safeguards draw for themselves.

They come from the run's compiled code, on keys of their own, and never enter the estimate. Each is
drawn once, and depends only on the run's key, so a restarted run decides as it did before.
"""

import math
from collections.abc import Callable, Hashable
from contextlib import closing
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np

from jaxmlmc._backend import own_stream
from jaxmlmc._backend.compiling import in_background
from jaxmlmc._support.types import Executor
from jaxmlmc.noise.keys import fold
from jaxmlmc.runtime.execution import execute
from jaxmlmc.runtime.run import Run
from jaxmlmc.samplers.protocol import Level, Sampler
from jaxmlmc.statistics.moments import Moments

Found = TypeVar("Found")


class Looks:
    """The looks of one run.

    `waiting` is called between batches, and may raise. `free` scales what they add to a short run.
    """

    def __init__(
        self,
        sampler: Sampler,
        run: Run,
        executor: Executor | None = None,
        waiting: Callable[[], None] = lambda: None,
        free: float = 1.0,
    ) -> None:
        self.sampler, self.size, self.key = sampler, run.batch_size, fold(run.key, 2**32 - 1)
        self.executor, self.waiting, self.policy = executor, waiting, run.policy.looks
        self.free = free * run.policy.looks.free_calls * run.traits.batching.work
        self.on_a_knife_edge: bool | np.ndarray = False  # entries whose rounding does not matter
        self.needed = 0  # the last level that a look has asked for
        self._levels: dict[int, Moments] = {}
        self._found: dict[Hashable, Any] = {}

    def sure(self, tests: int) -> float:
        """The standard errors that chance reaches in none of so many tests."""
        return -NormalDist().inv_cdf(self.policy.false_alarms / 2 / tests)

    def budget(self, run: Run, share: float) -> float:
        """The cost that a look may have: a share of a long run's, and next to nothing otherwise."""
        return max(self.free, share * run.cost)

    def deepest(self, run: Run, budget: float) -> int:
        """The last of the run's levels of which one batch is within a budget, or level 0."""
        levels = range(1, len(run.levels))
        return sum(self.size * self.sampler.cost(level) <= budget for level in levels)

    def once(self, name: Hashable, find: Callable[[], Found]) -> Found:
        """`find()`, unless it has been found under this name before."""
        if name not in self._found:
            self._found[name] = find()
        return self._found[name]

    def levels(self, levels: range) -> list[Moments]:
        """The moments of one batch on each level. They may be NaN."""
        wanted = [range(n in levels and n not in self._levels) for n in range(levels.stop)]
        if any(wanted):
            found = execute(self.sampler, self.size, self.key, wanted, self.executor, self.waiting)
            with closing(found):
                self._levels.update(found)
        return [self._levels[level] for level in levels]

    def samples(self, kernel: Level, level: int, batch: int = 0) -> np.ndarray:
        """One batch of a variant of the run's kernel: (correction or fine value, entries, columns).

        A column is one path, or the mean of a few. All variants get the same noise. They may leave
        the domain of the user's functions, which then raise or give NaN; either way it is NaN here.
        """
        self.waiting()
        key = fold(self.key, 2**31 + level)
        try:
            with np.errstate(all="ignore"), own_stream():
                sums = kernel.run(key, level, range(batch, batch + 1), self.size)
                found = sums.pivot[..., None] + sums.powers[0] / sums.shared
                return np.where(np.isfinite(found), found, np.nan)
        except Exception:
            return np.full((2, math.prod(self.sampler.traits().shape), 1), np.nan)

    def side_by_side(self, kernels: list[Level], level: int) -> list[np.ndarray]:
        """The `samples` of several variants, each on a thread of its own."""
        started = [in_background(self.samples, kernel, level) for kernel in kernels]
        return [future.result() for future in started]

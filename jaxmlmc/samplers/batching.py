"""How samples are grouped into batches, and batches into calls."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.settings import is_for_an_accelerator, working_device
from jaxmlmc.policy import POLICY

MAX_BATCH_FLOATS = 2**24

_POLICY = POLICY.batches


def _on_device(amount: int) -> int:
    return amount * (_POLICY.accelerator_factor if is_for_an_accelerator() else 1)


def side_by_side(size: int, memory: int) -> int:
    """How many batches the device takes at once, if each needs so many bytes: a power of two."""
    if not is_for_an_accelerator():
        return 1
    whole = (working_device().memory_stats() or {}).get("bytes_limit", _POLICY.unknown_memory)
    most = min(_POLICY.memory_share * whole / memory, _POLICY.most_side_by_side / size)
    return 1 << max(0, int(most).bit_length() - 1)


class Batching(NamedTuple):
    """The sizes of a sampler's batches, and of its calls of compiled code."""

    width: int  # floats of state in one sample
    usual: int  # samples in a batch
    largest: int
    work: float  # the cost that one call should have
    overhead: float  # what a sample adds to its cost in a call
    groups: int = 1  # a batch is so many equal groups
    binary: bool = False  # whose size is a power of two

    @classmethod
    def of(cls, width: int, entries: int, stored: int = 0) -> "Batching":
        """Batches whose state stays in a CPU's cache.

        Args:
            width: the floats of one path's state.
            entries: those of its value.
            stored: those that it keeps but seldom touches.
        """
        largest = max(1, MAX_BATCH_FLOATS // (width + entries + stored // _POLICY.stored_share))
        usual = int(np.clip(_POLICY.state_floats >> (width - 1).bit_length(), *_POLICY.sizes))
        kept = 4 * entries + stored // 2  # each entry has four power sums
        usual = min(
            usual, max(_POLICY.least_with_storage, _POLICY.stored_floats >> kept.bit_length())
        )
        usual = min(_on_device(usual), max(1, MAX_BATCH_FLOATS // (width + entries + stored)))
        overhead = (entries / 4 + stored / _POLICY.stored_share) / width
        return cls(width, usual, largest, _on_device(_POLICY.work_per_call) / width, overhead)

    def slowed(self, operations: float) -> "Batching":
        """The batching for steps of so many operations, which may be far more than their width."""
        slowness = max(1.0, operations / _POLICY.operations_per_step / self.width)
        is_dear = slowness * self.width > _POLICY.dear_step
        usual = _on_device(_POLICY.dear_size) if is_dear else self.usual
        return self._replace(work=self.work / slowness, usual=min(usual, self.usual))

    def for_paths_of(self, steps: float) -> "Batching":
        """Smaller batches if even level 0 is long, since a few such paths may be enough."""
        most = _on_device(_POLICY.least_with_storage) if steps > _POLICY.long_path else self.usual
        return self._replace(usual=min(self.usual, most))

    @property
    def slowness(self) -> float:
        """How much longer a step takes than its width suggests."""
        return _on_device(_POLICY.work_per_call) / self.width / self.work

    def scrambled(self, scrambles: int) -> "Batching":
        """The batching for Sobol's points, of which each scramble has a power of two."""
        usual = _on_device(_POLICY.sobol_size) if self.width > _POLICY.narrow else self.usual
        return self._replace(usual=min(usual, self.usual), groups=scrambles, binary=True)

    def size(self, wanted: int | None = None) -> int:
        """The user's batch size, once checked and rounded up."""
        size = (
            self.usual if wanted is None else checks.integer("batch_size", wanted, 1, self.largest)
        )
        group = -(-size // self.groups)
        return self.groups * (1 << (group - 1).bit_length() if self.binary else group)

    def most_side_by_side(self, size: int) -> int:
        """The batches of this size that may run at once, by a rough count of their floats."""
        return side_by_side(size, _POLICY.bytes_per_float * size * MAX_BATCH_FLOATS // self.largest)

    def per_call(self, cost: float, size: int) -> int:
        """The batches in a usual call, for samples of this cost."""
        return int(
            np.clip(self.work // (size * (cost + self.overhead)), 1, _POLICY.batches_per_call)
        )


def calls(wanted: list[range], strides: list[int]) -> Iterator[tuple[int, range]]:
    """Cut a round into calls, each (level, batches). A usual one has `strides[level]` batches.

    Long calls spare the host. None is over an eighth of the work done, so that a deadline is
    kept, or of the work left, so that the cores finish together. What is left after any call is
    cut the same way if the run restarts there.
    """
    rest = list(wanted)
    for level, stride in enumerate(strides):
        while batches := rest[level]:
            done = sum(each.start // usual for each, usual in zip(rest, strides))
            left = sum(len(each) // usual for each, usual in zip(rest, strides))
            longest = min(done, left) // _POLICY.long_call_share
            multiple = max(1, min(longest, _POLICY.long_call))
            count = min(multiple * stride, _POLICY.batches_per_call)
            rest[level] = batches[count:]
            yield level, batches[:count]


def tasks_by_cost(
    wanted: list[range], costs: list[float], most: int
) -> Iterator[tuple[int, range]]:
    """The same for batches of any cost, so that a task is a small share of the work.

    Args:
        costs: of a batch on each level, in any unit.
        most: the batches in one task.
    """
    rest, (of_the_rest, of_the_whole) = list(wanted), POLICY.external.tasks
    whole = np.dot([batches.stop for batches in wanted], costs)
    for level, cost in enumerate(costs):
        while batches := rest[level]:
            work = max(np.dot([*map(len, rest)], costs) / of_the_rest, whole / of_the_whole)
            count = int(np.clip(work // cost, 1, most))
            rest[level] = batches[count:]
            yield level, batches[:count]

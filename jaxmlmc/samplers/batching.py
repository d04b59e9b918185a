"""How samples are grouped into batches, and batches into calls."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc._support import checks

MAX_BATCH_FLOATS = 2**24

# One call of compiled code takes about this many steps of one component: some milliseconds,
# which hides the host's work and keeps Ctrl-C prompt. Its float32 sums stay short.
_WORK_PER_CALL = 2**22
_MAX_BATCHES_PER_CALL = 2048
LONG_CALL = 4  # usual ones
_OPERATIONS_PER_STEP = 32  # that take about as long as drawing one component's noise
_DEAR, _DEAR_BATCH = 1000, 128  # steps' worth of operations, and the batch size from there on


def _on_device(samples: int) -> int:
    return samples * (1 if jax.default_backend() == "cpu" else 32)


class Batching(NamedTuple):
    width: int  # floats of state in one sample
    usual: int  # samples in a batch
    largest: int
    work: float  # the cost that one call should have
    overhead: float  # what a sample adds to its cost in a call
    groups: int = 1  # a batch is so many equal groups
    binary: bool = False  # whose size is a power of two

    @classmethod
    def of(cls, width: int, entries: int, stored: int = 0) -> "Batching":
        """Batches whose state stays in a CPU's cache, and whose `stored` floats stay near it.

        Larger ones are hardly faster, and make a look at a deep level dear. Smaller ones leave
        that look too few samples to show a bias.
        """
        largest = max(1, MAX_BATCH_FLOATS // (width + entries + stored // 8))
        usual = min(max(64, 16384 >> (width - 1).bit_length()), 1024)
        usual = min(usual, max(256, 2**17 >> (4 * entries + stored // 2).bit_length()))
        usual = min(_on_device(usual), max(1, MAX_BATCH_FLOATS // (width + entries + stored)))
        return cls(
            width, usual, largest, _WORK_PER_CALL / width, (entries / 4 + stored / 8) / width
        )

    def slowed(self, operations: float) -> "Batching":
        """For steps that take so many operations, which may be far more than their width."""
        slowness = max(1.0, operations / _OPERATIONS_PER_STEP / self.width)
        usual = _on_device(_DEAR_BATCH) if slowness * self.width > _DEAR else self.usual
        return self._replace(work=self.work / slowness, usual=min(usual, self.usual))

    @property
    def slowness(self) -> float:
        """How much longer a step takes than its width suggests."""
        return _WORK_PER_CALL / self.width / self.work

    def scrambled(self, scrambles: int) -> "Batching":
        """For Sobol's points. Half as many show a bias, which is worth having if paths are dear."""
        usual = min(self.usual, _on_device(512)) if self.width > 4 else self.usual
        return self._replace(usual=usual, groups=scrambles, binary=True)

    def size(self, wanted: int | None = None) -> int:
        """The user's batch size, once checked and rounded up."""
        size = (
            self.usual if wanted is None else checks.integer("batch_size", wanted, 1, self.largest)
        )
        group = -(-size // self.groups)
        return self.groups * (1 << (group - 1).bit_length() if self.binary else group)

    def per_call(self, cost: float, size: int) -> int:
        """Batches, for samples of this cost."""
        return int(np.clip(self.work // (size * (cost + self.overhead)), 1, _MAX_BATCHES_PER_CALL))


def calls(wanted: list[range], strides: list[int]) -> Iterator[tuple[int, range]]:
    """(level, batches) in order, where a usual call on a level has `strides[level]` batches.

    Long calls spare the host. None is over an eighth of the work done, so that a deadline is
    kept, or of the work left, so that the cores finish together. What is left after any call is
    cut the same way if the run restarts there.
    """
    rest = list(wanted)
    for level, stride in enumerate(strides):
        while batches := rest[level]:
            done = sum(each.start // usual for each, usual in zip(rest, strides))
            left = sum(len(each) // usual for each, usual in zip(rest, strides))
            multiple = max(1, min(done // 8, left // 8, LONG_CALL))
            count = min(multiple * stride, _MAX_BATCHES_PER_CALL)
            rest[level] = batches[count:]
            yield level, batches[:count]

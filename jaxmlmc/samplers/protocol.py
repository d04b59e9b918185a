"""What a driver may ask of a sampler."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmlmc.samplers.sums import Sums, accumulate
from jaxmlmc.support import checks
from jaxmlmc.support.checks import Call
from jaxmlmc.support.tree import Node

MAX_LEVEL = 30
MAX_BATCH_FLOATS = 2**24

# One call of compiled code takes about this many steps of one component: some milliseconds,
# which hides the host's work and keeps Ctrl-C prompt. Its float32 sums stay short.
_WORK_PER_CALL = 2**22
_MAX_BATCHES_PER_CALL = 2048


class Traits(NamedTuple):
    """What a sampler tells drivers about itself."""

    shape: tuple[int, ...]  # of one sample
    width: int = 1  # floats of state in one sample
    refinement: int = 2  # the step's ratio between levels
    weak_order: float = 1.0  # what theory expects of alpha
    deepest: int = MAX_LEVEL
    replicates: int = 0  # independent randomisations in a batch; 0 if the samples are independent
    jump_remedy: str | None = None  # what to use instead, if the samples turn out to jump
    always_x64: bool = False
    unit: float = 1.0  # the cost of a path of one step, or of the cheapest sample if there are none


class Missed(NamedTuple):
    """A bound on the bias from detail in time that a mesh steps over, for each entry or for all.

    It is infinite if the mesh has not seen the detail at all.
    """

    spread: Any = 0.0  # as a share of the payoff's standard deviation
    size: Any = 0.0  # and a further share of its root mean square


Scanner = Callable[[int], Missed]  # of a level


class Sampler(Node):
    """A pure function from a key and a level to a batch of coupled (fine, coarse) values."""

    static_level: ClassVar[bool] = False  # whether each level needs its own compilation

    def sample(self, key: Array, level: Any, batch: Any, size: int) -> tuple[Array, Array]:
        """Batch number `batch` of the level whose key this is: two arrays (*shape, size).

        The coarse values are zero on level 0, and have the expectation of the fine values of
        the level below otherwise. Reverse-mode differentiation needs `level` as a Python int.
        """
        raise NotImplementedError

    def cost(self, level: int) -> float:
        """Fine steps for one sample."""
        raise NotImplementedError

    def traits(self) -> Traits:
        raise NotImplementedError

    def calls(self) -> list[Call]:
        """The user's functions, whose traces identify the problem."""
        raise NotImplementedError

    def is_certain(self) -> bool:
        """Whether every sample is known to be the same, so that no rare event can be hiding."""
        return False

    def remark(self) -> str:
        """Why that is so, if it may be the user's slip."""
        return ""

    def scanner(self) -> Scanner:
        """What each level misses that no correction would show."""
        return lambda level: Missed()

    def is_too_coarse(self, level: int, cost: float, bias: float) -> bool:
        """Whether this level may have more than `bias`, however small its corrections are.

        `cost` is the measured work of one of its samples.
        """
        return False

    def name_entry(self, entry: int) -> str:
        """An entry of the flattened output, in the user's terms."""
        shape = self.traits().shape
        return f"entry {list(map(int, np.unravel_index(entry, shape)))}" if shape else "the value"

    def batch_size(self, wanted: int | None = None) -> int:
        """The user's batch size once checked, or one whose state stays in a CPU's cache."""
        traits = self.traits()
        largest = max(1, MAX_BATCH_FLOATS // (traits.width + math.prod(traits.shape)))
        if wanted is None:
            # Larger ones are hardly faster, and make a look at a deep level dear.
            wanted = min(max(64, 16384 >> (traits.width - 1).bit_length()), 1024)
            wanted = min(wanted * (1 if jax.default_backend() == "cpu" else 32), largest)
        size = checks.integer("batch_size", wanted, 1, largest)
        return max(traits.replicates, 1 << (size - 1).bit_length()) if traits.replicates else size

    def batches_per_call(self, level: int, size: int) -> int:
        work = size * (self.cost(level) * self.traits().width + math.prod(self.traits().shape))
        return int(np.clip(_WORK_PER_CALL // work, 1, _MAX_BATCHES_PER_CALL))

    def run(self, key: Any, level: int, batches: range, size: int, signature: str) -> Sums:
        """The power sums of some consecutive batches."""
        return accumulate(self, key, level, batches, size, signature)


def check_sampler(name: str, value: Any) -> None:
    checks.instance(name, value, Sampler, "jaxmlmc.samplers, such as uniform(sde, payoff)")

"""A safeguard is a function from the evidence so far to an objection, or to None."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxmlmc.results.status import Status, Verdict
from jaxmlmc.runtime.run import Run
from jaxmlmc.safeguards.looks import Looks
from jaxmlmc.samplers.protocol import Changes, Sampler
from jaxmlmc.statistics.bias import Bias
from jaxmlmc.statistics.moments import Table


class Objection(NamedTuple):
    """What is not yet shown, and what would show it.

    The driver takes the first remedy that it can. If there is none, or if it is beyond the run's
    limits, the run ends with this status and message.
    """

    status: Status
    message: str
    changes: Changes | None = None  # start again with these choices; see `Evidence.may`
    level: int = 0  # go on to this level
    batches: list[int] | None = None  # have so many on each level

    @property
    def verdict(self) -> Verdict:
        return Verdict(self.status, self.message)


class Evidence:
    """A run so far, which has at least its pilot levels.

    Attributes:
        variance, bias: the most that the estimate of each entry may have.
        looks: the source of further samples, or None if the user has turned them off.
        changeable: the names of the choices that this driver can start again with. "x64" is one.
    """

    def __init__(
        self,
        run: Run,
        sampler: Sampler,
        variance: np.ndarray,
        bias: np.ndarray,
        max_cost: float,
        looks: Looks | None = None,
        changeable: Iterable[str] = (),
    ) -> None:
        self.run, self.sampler, self.variance, self.bias = run, sampler, variance, bias
        self.max_cost, self.looks, self.changeable = max_cost, looks, frozenset(changeable)
        self.policy = run.policy
        self.finest, self.batches = len(run.levels) - 1, [level.batches for level in run.levels]

    @functools.cached_property
    def table(self) -> Table:
        return self.run.table()

    @functools.cached_property
    def remaining_bias(self) -> Bias:
        return self.run.bias(self.table)

    @property
    def value(self) -> np.ndarray:
        return self.table.mean.sum(axis=0)

    def may(self, change: str) -> bool:
        """Whether the run may start again with another value of this choice."""
        return self.run.revisable and change in self.changeable

    def cost_of(self, batches: list[int]) -> float:
        """The cost of the run, once it has so many batches on each level."""
        each = [level.cost / level.batches for level in self.run.levels]
        new = (self.run.batch_size * self.sampler.cost(n) for n in range(len(each), len(batches)))
        return float(np.dot([*each, *new], batches))


Safeguard = Callable[[Evidence], Objection | None]


def first_objection(safeguards: Iterable[Safeguard], evidence: Evidence) -> Objection | None:
    """Ask the safeguards in turn, until one objects."""
    return next(filter(None, (safeguard(evidence) for safeguard in safeguards)), None)

"""The state of a run: the moments so far and the batches still to come."""

import dataclasses
import math
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.types import Executor, Key, Words
from jaxmlmc.noise.keys import to_words
from jaxmlmc.policy import POLICY, Policy
from jaxmlmc.results.levels import Levels
from jaxmlmc.results.result import Result, presented
from jaxmlmc.results.status import INTERRUPTED, Status, Verdict
from jaxmlmc.runtime.execution import execute
from jaxmlmc.runtime.failures import non_finite
from jaxmlmc.runtime.identity import Identity
from jaxmlmc.samplers.protocol import Missed, Sampler, Traits, check_sampler
from jaxmlmc.statistics.bias import Bias, remaining_bias
from jaxmlmc.statistics.moments import Moments, Table
from jaxmlmc.statistics.rates import fit_rates
from jaxmlmc.statistics.stability import is_unstable
from jaxmlmc.statistics.variance import guarded_error_variance

_MAY_BE_UNSTABLE = Status.UNSTABLE, Status.MAX_TIME, Status.INTERRUPTED


class Asked(NamedTuple):
    """The tolerance as the user gave it, for messages."""

    name: str = "tol"
    value: float = math.nan

    def __str__(self) -> str:
        return f"{self.name} = {self.value:g}"


def concrete_key(sampler: Any, key: Key) -> Words:
    """The key's words, after the checks that every driver starts with."""
    check_sampler("sampler", sampler)
    words = to_words(key)
    if checks.is_traced(sampler.on(0), words):
        raise TypeError(
            "this driver loops on the host, so it cannot run under jit, vmap or grad. Use "
            "jaxmlmc.evaluate or expectation there, or jaxmlmc.greeks for derivatives."
        )
    return words


@dataclasses.dataclass
class Run:
    """All that a checkpoint holds, and that a plan depends on."""

    key: Words
    batch_size: int
    traits: Traits
    tol: np.ndarray  # (entries,)
    identity: Identity | None = None
    levels: list[Moments] = dataclasses.field(default_factory=list)
    targets: list[int] = dataclasses.field(default_factory=list)  # batches, after this round
    verdict: Verdict = INTERRUPTED
    missed: Missed = Missed()  # by the finest level
    remark: str = ""  # on a converged run that may not be what the user meant
    promoted: bool = False  # to float64, from the user's float32
    revisable: bool = False  # whether it may still be given up for a better start
    asked: Asked = Asked()
    policy: Policy = POLICY

    @property
    def cost(self) -> float:
        return sum(level.cost for level in self.levels)

    def table(self) -> Table:
        return Table.of(self.levels, self.policy)

    def bias(self, table: Table) -> Bias:
        eps = np.finfo(np.float32).eps if self.identity and not self.identity.x64 else 0
        return remaining_bias(table, self.traits.refinement, self.traits.weak_order, float(eps))

    def missed_bias(self, table: Table) -> np.ndarray:
        """`missed` in the payoff's units, which the best sampled of the finest levels gives."""
        counts = table.samples[-self.policy.bias.views :, 0]
        level = np.argmax(counts) - len(counts)
        variance = np.maximum(table.fine_variance[level], table.fine_variance[-1])
        size = np.sqrt(variance + table.fine_mean[-1] ** 2)
        with np.errstate(invalid="ignore"):
            bias = self.missed.spread * np.sqrt(variance) + self.missed.size * size
        return np.where(np.isnan(bias), np.inf, bias)

    def batches_for(self, samples: float) -> int:
        return int(-(-samples // self.batch_size))

    def advance(
        self, sampler: Sampler, executor: Executor | None, after_each: Callable[[], None]
    ) -> None:
        """Sample up to the targets. The state is whole after each task, wherever it stops.

        `after_each` is also called now and then during a long task, and may raise to give it up.
        """
        done = [level.batches for level in self.levels] + [0] * len(self.targets)
        wanted = [range(start, stop) for start, stop in zip(done, self.targets)]
        results = execute(sampler, self.batch_size, self.key, wanted, executor, after_each)
        with closing(results):
            for level, moments in results:
                _check_finite(sampler, level, moments)
                if level == len(self.levels):
                    self.levels.append(moments)
                else:
                    self.levels[level] = self.levels[level].merge(moments)
                after_each()

    def result(self) -> Result:
        table, shape, book = self.table(), self.traits.shape, self.traits.book
        converged = self.verdict.status == Status.CONVERGED
        shown = lambda flat: presented(flat.reshape(shape), book)
        return Result(
            value=shown(table.mean.sum(axis=0)),
            std_error=shown(np.sqrt(guarded_error_variance(table).sum(axis=0))),
            bias=shown(self.bias(table).reported + self.missed_bias(table)),
            converged=converged,
            cost=self.cost,
            levels=Levels.of(table, shape),
            rates=fit_rates(table, self.traits.refinement),
            tol=self.tol[0].item() if np.all(self.tol == self.tol[0]) else shown(self.tol),
            message=self.verdict.message or self.remark,
            _replicates=self.traits.replicates,
            _run=self.copy(),
            _book=book,
            _choices=self.traits.choices,
            _exact=self.traits.is_exact,
            _unstable=self.verdict.status in _MAY_BE_UNSTABLE and is_unstable(table),
            _reason=self.verdict.status,
            _promoted=self.promoted,
        )

    def copy(self) -> "Run":
        return dataclasses.replace(self, levels=list(self.levels), targets=list(self.targets))


def _check_finite(sampler: Sampler, level: int, moments: Moments) -> None:
    finite = np.isfinite(moments.mean + moments.centred[0]).all(axis=0)
    if not finite.all():
        raise non_finite(sampler, [*map(sampler.name_entry, np.flatnonzero(~finite)[:6])], level)

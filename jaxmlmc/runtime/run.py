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
from jaxmlmc.policy import FOR_EXTERNAL, POLICY, Policy
from jaxmlmc.results.levels import Levels
from jaxmlmc.results.result import Result, Subject, presented, shaped
from jaxmlmc.results.status import INTERRUPTED, Status, Verdict
from jaxmlmc.runtime.execution import execute
from jaxmlmc.runtime.failures import non_finite
from jaxmlmc.runtime.identity import Identity
from jaxmlmc.samplers.protocol import Changes, Choices, Missed, Sampler, Traits, View, check_sampler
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


def policy_of(traits: Traits, usual: Policy = POLICY) -> Policy:
    return FOR_EXTERNAL if traits.is_external else usual


class Stage(NamedTuple):
    """One of the runs behind a quantile or a density."""

    tolerance: np.ndarray  # (absolute or relative, points): the user's, when it was begun
    min_level: int  # that the safeguards had asked for by then
    run: "Run | None" = None  # unless it is the one that holds this record


class History(NamedTuple):
    """All that it takes to repeat such stages."""

    key: Words
    subject: Subject
    revised: Choices  # by a safeguard, before the first stage
    stages: tuple[Stage, ...]
    answer: np.ndarray | None = None  # the value, error, bias and tolerance, once they have ended
    entries: np.ndarray | None = None  # of the last stage's table, that go with those
    verdict: Verdict = INTERRUPTED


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
    maps: Changes = dataclasses.field(default_factory=dict)  # their numbers; see `Shaping`
    answer: np.ndarray | None = None  # value, error and bias, if they are not plain means
    history: History | None = None  # if it is the latest of several stages

    def __post_init__(self) -> None:
        self.policy = policy_of(self.traits, self.policy)

    @property
    def cost(self) -> float:
        return sum(level.cost for level in self.levels)

    def table(self) -> Table:
        return Table.of(self.levels, self.policy)._replace(may_jump=self.traits.may_jump)

    def bias(self, table: Table) -> Bias:
        eps = np.finfo(np.float32).eps if self.identity and not self.identity.x64 else 0
        return remaining_bias(table, self.traits.refinement, self.traits.weak_order, float(eps))

    def missed_bias(self, table: Table) -> np.ndarray:
        """`missed` in the payoff's units, which the best sampled of the finest levels gives."""
        table, counts = table.filled(), table.samples[-self.policy.bias.views :, 0]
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
                sampler.observe(level, self.levels[level].cost / self.levels[level].samples)
                after_each()

    def result(self) -> Result:
        table, view = self.table(), self.traits.view or View(0, self.traits.shape, self.traits.book)
        errors = np.sqrt(guarded_error_variance(table).sum(axis=0))
        found = np.stack(
            [table.mean.sum(axis=0), errors, self.bias(table).reported + self.missed_bias(table)]
        )
        shown = lambda flat: presented(flat.reshape(view.shape), view.book)
        value, std_error, bias = map(
            shown, found[:, view.entries] if self.answer is None else self.answer
        )
        tol, own = self.tol, table
        if self.traits.view is not None:
            tol, own = tol[view.entries], table.of_entries(np.r_[view.entries])
        return Result(
            value=value,
            std_error=std_error,
            bias=bias,
            converged=self.verdict.status == Status.CONVERGED,
            cost=self.cost,
            levels=Levels.of(own, view.shape),
            rates=fit_rates(own, self.traits.refinement),
            tol=tol[0].item() if np.all(tol == tol[0]) else shown(tol),
            message=self.verdict.message or self.remark,
            _replicates=self.traits.replicates,
            _run=self.copy(),
            _book=view.book,
            _choices=self.traits.choices,
            _exact=self.traits.is_exact,
            _unstable=self.verdict.status in _MAY_BE_UNSTABLE and is_unstable(table),
            _reason=self.verdict.status,
            _promoted=self.promoted,
            _skipped=self.maps.get("skipped", 0),
        )

    def final_result(self) -> Result:
        """`result`, or the answer of all the stages. That is NaN until they have ended."""
        if (history := self.history) is None:
            return self.result()
        shape, count = history.subject.shape, math.prod(history.subject.shape)
        *answer, tol = np.full((4, count), np.nan) if history.answer is None else history.answer
        table = self.table().of_entries(
            np.zeros(count, int) if history.entries is None else history.entries
        )
        verdict = INTERRUPTED if history.answer is None else history.verdict
        return dataclasses.replace(
            self.result(),
            **{name: shaped(x, shape) for name, x in zip(("value", "std_error", "bias"), answer)},
            converged=verdict.status == Status.CONVERGED,
            cost=self.cost + sum(stage.run.cost for stage in history.stages if stage.run),
            levels=Levels.of(table, shape),
            rates=fit_rates(table, 2),
            tol=tol[0].item() if np.all(tol == tol[0]) else tol.reshape(shape),
            message=verdict.message,
            _reason=verdict.status,
            _subject=history.subject,
        )

    def copy(self) -> "Run":
        return dataclasses.replace(self, levels=list(self.levels), targets=list(self.targets))


def _check_finite(sampler: Sampler, level: int, moments: Moments) -> None:
    finite = np.isfinite(moments.mean + moments.centred[0]).all(axis=0)
    if not finite.all():
        raise non_finite(sampler, [*map(sampler.name_entry, np.flatnonzero(~finite)[:6])], level)

"""A sequence of multilevel runs under one key, one cost and one deadline."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.progress import Progress
from jaxmlmc._support.settings import x64_enabled
from jaxmlmc._support.types import ArrayLike, Key, PyTree, Words
from jaxmlmc.equations.sde import SDE
from jaxmlmc.estimators import advice
from jaxmlmc.estimators.deadline import Deadline
from jaxmlmc.estimators.distributions.family import Contract, Family
from jaxmlmc.estimators.driver import Driver
from jaxmlmc.estimators.options import Options
from jaxmlmc.estimators.restarts import StartAgain, with_restarts
from jaxmlmc.estimators.tolerances import Tolerance, checked_tolerance
from jaxmlmc.noise.keys import fold, to_words
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.policy import POLICY
from jaxmlmc.results.result import Result, Subject
from jaxmlmc.results.status import CONVERGED, Status, Verdict
from jaxmlmc.runtime.run import History, Stage, concrete_key
from jaxmlmc.samplers.protocol import Sampler

_POLICY = POLICY.distributions
MAX_POINTS = 256


class Answer(NamedTuple):
    """The answer so far, at each point."""

    value: np.ndarray
    std_error: np.ndarray
    bias: np.ndarray

    def where(self, condition: ArrayLike, other: "Answer") -> "Answer":
        return Answer(*np.where(condition, self, other))


def checked_points(name: str, points: ArrayLike) -> np.ndarray:
    if checks.is_traced(points):
        raise TypeError(f"{name} must be concrete: this driver cannot run under jit, vmap or grad")
    if (points := checks.floats(name, points)).size > MAX_POINTS:
        raise ValueError(f"{name} may hold at most {MAX_POINTS} numbers, got {points.size:,}")
    return points


class Stages:
    """The runs behind one answer. `failure` says why they had to stop, if they did.

    Stored stages are repeated without sampling, each under the tolerance that it was begun with.
    So the same decisions lead to the same next stage, and only later ones aim at a new tolerance.

    Attributes:
        points: the user's, each repeated for every entry of the contract.
    """

    def __init__(
        self,
        contract: Contract,
        subject: Subject,
        key: Key,
        tols: PyTree,
        options: Options,
        bar: Progress,
    ) -> None:
        shape, given = subject.points.shape + contract.shape, subject.points
        if math.prod(shape) > MAX_POINTS:
            raise ValueError(
                f"points times entries may be at most {MAX_POINTS}, got {given.size:,} "
                f"x {math.prod(contract.shape):,}"
            )
        each = (
            np.zeros(shape) if x is None else checked_tolerance(n, x, shape)
            for n, x in tols.items()
        )
        self.wanted = Tolerance(*map(np.ravel, each)).checked()
        self.contract, self.points = contract, given.ravel().repeat(math.prod(contract.shape))
        subject = subject._replace(points=None if contract.shape else given, shape=shape)
        self.subject, self.key, self.bar, self.asked = subject, key, bar, self.wanted.asked()
        self.stored = _stored_stages(options, subject)
        if options.earlier and options.earlier.history:
            options = options._replace(choices=options.earlier.history.revised)
        self.options, self.done = options._replace(asked=self.asked), list[Stage]()
        self.count, self.cost, self.failure = 0, 0.0, CONVERGED

    @property
    def tolerance(self) -> Tolerance:
        """That of the next stage."""
        return Tolerance(*self.stored[0].tolerance) if self.stored else self.wanted

    @property
    def has_failed(self) -> bool:
        return self.failure != CONVERGED

    def allowed(self, answer: Answer) -> np.ndarray:
        """The error that is allowed, for a value that is about this one."""
        error = np.where(np.isfinite(answer.std_error), answer.std_error, np.abs(answer.value) / 2)
        size = np.maximum(np.abs(answer.value) - error, error * _POLICY.least_size)
        return np.maximum(self.tolerance.absolute, self.tolerance.relative * size)

    def run(
        self,
        family: Family,
        numbers: np.ndarray,
        tol: np.ndarray,
        min_level: int = 0,
        edges: ArrayLike = False,
    ) -> Answer:
        """The family's means, each to its tolerance. A failure is left in `failure`.

        `edges` marks the means that turn on the last bit of a value on purpose.
        """
        sampler, shape = family.sampler(numbers), numbers.shape[1:]
        key = fold(concrete_key(sampler, self.key), self.count)
        tol = np.broadcast_to(tol, shape).ravel()
        # A stage that is under way may always take its first samples.
        left = max(self.options.max_cost - self.cost, _POLICY.last_share * self.options.max_cost)
        self.options.deadline.restart()
        stage = Stage(np.array(self.tolerance), self.options.min_level)
        history = History(
            to_words(self.key), self.subject, self.options.choices, (*self.done, stage)
        )
        options = self.options._replace(
            max_cost=left, min_level=max(min_level, stage.min_level), history=history
        )
        self.driver, self.last = self._solved(sampler, key, Tolerance(tol, 0 * tol), options, edges)
        self.done.append(stage._replace(run=dataclasses.replace(self.last._run, history=None)))
        # The stages share their paths' law, so what one look has found holds for the rest.
        needed = self.stored[0].min_level if self.stored else self.driver.looks.needed
        self.options = self.options._replace(min_level=max(stage.min_level, needed), free_looks=0)
        self.count += 1
        self.cost += self.last.cost
        self.failure = (
            CONVERGED if self.last.converged else Verdict(self.last.status, self.last.message)
        )
        if self.last.status not in (Status.CONVERGED, Status.MAX_TIME):
            opening = f"Stage {self.count} failed to find the means behind it."
            self.failure = Verdict(self.last.status, opening).adding(self.last.message)
        found = (
            np.reshape(x, shape) for x in (self.last.value, self.last.std_error, self.last.bias)
        )
        means = Answer(*found)
        return means._replace(value=means.value + family.offset(numbers))

    def _solved(
        self, sampler: Sampler, key: Words, tolerance: Tolerance, options: Options, edges: ArrayLike
    ) -> tuple[Driver, Result]:
        earlier = self.stored.pop(0).run if self.stored else None
        own = options._replace(earlier=earlier)
        if self.stored:  # this one has passed its safeguards, and the file holds later ones
            own = own._replace(safeguards=False, path=None, deadline=Deadline(None))
            own = own._replace(max_cost=np.inf)
        driver = Driver(sampler, key, tolerance, own)
        if self.count and driver.difference():  # as when another `max_time` leads to another stage
            self.stored, driver = (
                [],
                Driver(sampler, key, tolerance, options._replace(earlier=None)),
            )
        driver.looks.on_a_knife_edge = np.ravel(edges)
        return driver, driver.solve(self.bar)

    def require_precision(self, answer: Answer) -> None:
        """In float32 every value is an atom, so a tolerance must span a few of them."""
        spacing = np.spacing(np.abs(answer.value).astype(np.float32))
        is_too_fine = np.any(self.allowed(answer) < _POLICY.spacings * spacing)
        if is_too_fine and not x64_enabled() and "x64" in self.options.changeable:
            raise StartAgain((), {"x64": True})

    def goes_on(self, answer: Answer, error: np.ndarray) -> bool:
        """Whether another stage is worth starting, given the errors of the unfinished points."""
        allowed, options = self.allowed(answer), self.options
        power = 2 / (POLICY.planning.sobol_rate if self.last._replicates else 1)
        excess = np.max(error / allowed, initial=0, where=np.isfinite(error))
        foreseen = self.last.cost * excess**power
        # Under a deadline it is the clock that ends a run, and a short stage foretells little.
        can_tell = options.deadline.seconds == np.inf and self.last.cost > _POLICY.telling_cost
        if self.has_failed or self.stored:
            return not self.has_failed
        if options.deadline.left <= 0:
            self.failure = options.deadline.verdict(self.asked)
        elif max(self.cost, foreseen if can_tell else 0) > options.max_cost:
            self.failure = advice.too_costly(self.asked, foreseen, options.max_cost, self.cost)
        elif self.count >= _POLICY.stages:
            message = f"The {self.subject.name} had not settled after {self.count} stages."
            self.failure = Verdict(Status.UNSETTLED, message)
        return not self.has_failed

    def result(self, answer: Answer, entries: np.ndarray) -> Result:
        """The final result.

        Its levels are the last stage's, for one of the `entries` at each point.
        """
        message, run = self.failure.message, self.driver.run
        is_small = np.abs(answer.value) < POLICY.limits.near_zero * answer.std_error
        near_zero = is_small & (self.tolerance.absolute == 0)
        if message:
            message += f" {advice.near_zero(f'the {self.subject.name}')}" * bool(near_zero.any())
            checks.warn(f"The {self.subject.name} did not converge. {message}")
        assert run.history is not None
        run.history = run.history._replace(
            answer=np.array([*answer, self.allowed(answer)]),
            entries=entries,
            verdict=self.failure._replace(message=message),
        )
        if self.options.path is not None:
            self.driver.path = self.options.path
            self.driver.save()
        return run.final_result()


def _stored_stages(options: Options, subject: Subject) -> list[Stage]:
    if (last := options.earlier) is None:
        return []
    if last.history is None or not all(map(np.array_equal, last.history.subject, subject)):
        raise ValueError(
            f"{options.source} comes from another estimator, or other points. It was left as it is."
        )
    *earlier, latest = last.history.stages
    return [*earlier, latest._replace(run=last)]


def in_stages(
    solve: Callable[[Stages], Result],
    problem: tuple[SDE, Payoff],
    subject: Subject,
    key: Key,
    tol: PyTree,
    rtol: PyTree,
    progress: bool | None,
    **arguments: PyTree,
) -> Result:
    """`solve(stages)`, and again if a safeguard asks for it. `arguments` make the `Options`."""
    # The functions change from stage to stage, so no one drift would suit them all.
    options = Options.checked(key=to_words(key), **arguments)
    options = options._replace(changeable=("x64", "split", "averaged"))
    tols = {"tol": tol, "rtol": rtol}
    with Progress(progress, options.deadline.end) as bar:
        stages = lambda options: Stages(Contract(*problem), subject, key, tols, options, bar)
        return with_restarts(options, lambda options: solve(stages(options)))

"""Ever better fits of one problem, until the bounds of one are within the tolerance."""

import dataclasses

import numpy as np

from jaxmlmc._support.progress import Progress
from jaxmlmc._support.types import Words
from jaxmlmc.estimators import advice
from jaxmlmc.estimators.driver import Driver
from jaxmlmc.estimators.options import Options
from jaxmlmc.estimators.tolerances import Tolerance
from jaxmlmc.noise.keys import fold
from jaxmlmc.policy import POLICY
from jaxmlmc.results.result import Result
from jaxmlmc.results.status import Status, Verdict
from jaxmlmc.stopping.bounds import Bounds
from jaxmlmc.stopping.fitting import Fit, cost_of_a_fit, fitted, has_one_random_component
from jaxmlmc.stopping.problem import Problem
from jaxmlmc.stopping.result import Exercise

_POLICY = POLICY.stopping


class Search:
    """The work of one call, which may solve a problem on several sets of dates."""

    def __init__(self, tolerance: Tolerance, options: Options, bar: Progress) -> None:
        self.tolerance, self.options, self.bar = tolerance, options, bar
        self.spent = 0.0
        self.effort: int | None = None  # the least that has not yet failed

    def allowed(self, value: float) -> float:
        return max(self.tolerance.absolute.item(), self.tolerance.relative.item() * abs(value))

    def _obstacle(self, cost: float, seconds: float) -> Verdict | None:
        """The limit that forbids further work of this cost and time, if any does."""
        deadline, asked, most = self.options.deadline, self.tolerance.asked(), self.options.max_cost
        if self.spent + cost > most:
            return advice.too_costly(asked, self.spent + cost, most, self.spent)
        if self.spent and deadline.left <= seconds:
            return advice.out_of_time(deadline.seconds, True, asked)
        return None

    def best(
        self, problem: Problem, key: Words, least_tol: float = 0.0, seconds: float = 0.0
    ) -> Exercise | Verdict:
        """The first answer that meets the tolerance, or else the one with the least error.

        If it is expected to take so many `seconds` that it cannot begin, there is only a verdict.
        """
        if self.effort is None:
            self.effort = 0 if has_one_random_component(problem, fold(key, 0)) else 1
        answers = []
        for number, effort in list(enumerate(_POLICY.efforts))[self.effort :]:
            if obstacle := self._obstacle(cost := cost_of_a_fit(problem, effort), seconds):
                verdict = obstacle
                break
            self.effort, self.spent, own = number, self.spent + cost, fold(key, 1 + number)
            fit = fitted(problem, effort, fold(own, 0), self._has_time)
            answers.append(found := self._bounded(fit, fold(own, 1), least_tol))
            if found.converged:
                return found
            if (verdict := Verdict(found.status, found.message)).status != Status.POLICY:
                break
        return narrowest(answers).ended(verdict, self.spent) if answers else verdict

    def _has_time(self, done: int, dates: int) -> bool:
        self.bar.update(done, dates, "fitting the policy")
        return self.options.deadline.left > 0

    def _bounded(self, fit: Fit, key: Words, least_tol: float) -> Exercise:
        """One fit's bounds. They are found roughly at first, since a poor fit makes them dear."""
        sampler, options, earlier = Bounds(fit), self.options, None
        tol = max(self.allowed(float(fit.value)), least_tol) or 1.0
        first_round = POLICY.planning.pilot_samples * sum(map(sampler.cost, range(4)))
        for slacks in _POLICY.slacks:
            options.deadline.restart()
            stage = options._replace(
                earlier=earlier,
                max_cost=max(options.max_cost - self.spent, first_round),
                safeguards=options.safeguards and slacks[0] == 1,
            )
            each = np.multiply(slacks, _POLICY.bound_share * tol)
            result = Driver(sampler, key, Tolerance(each, 0 * each), stage).solve(self.bar)
            earlier = dataclasses.replace(result._run, revisable=True)  # float64 may yet be needed
            lower, upper = np.maximum(result.value, fit.at_once)
            tol = max(self.allowed((lower + upper) / 2), least_tol) or tol
            excess = upper - lower - _POLICY.gap_share * tol
            is_wide = excess > (slacks[1] > 1) * (result.bias[1] + result.std_error.sum())
            is_sharp = slacks[0] == 1 and result.std_error.max() <= _POLICY.bound_share * tol
            if result.status == Status.ROUNDING:  # a stage with safeguards will go to float64
                continue
            if is_wide or (is_sharp and excess <= 0) or not result.converged:
                break
        self.spent += result.cost
        verdict = Verdict(result.status, result.message)
        if is_wide and result.converged:
            verdict = self._too_wide(upper - lower)
        return _answer(fit, result, tol).ended(verdict, self.spent)

    def _too_wide(self, gap: float) -> Verdict:
        asked = self.tolerance.asked()
        return Verdict(
            Status.POLICY,
            f"The policy is the cause: no fit brought the bounds close enough for {asked}, and the "
            f"last left them {gap:.2g} apart. They still hold. Raise {asked.name}, or write the "
            "problem with fewer components.",
        )


def narrowest(answers: list[Exercise]) -> Exercise:
    """The latest of those with the shortest interval."""
    return min(reversed(answers), key=lambda answer: np.ptp(answer.interval()))


def _answer(fit: Fit, result: Result, tol: float) -> Exercise:
    """The lower bound's only bias is that of the steps. The upper's other one errs upwards."""
    lower, upper = np.maximum(result.value, fit.at_once).tolist()
    half_gap = max(upper - lower, 0) / 2
    return Exercise(
        value=lower + half_gap,
        lower=lower,
        upper=max(lower, upper),
        std_error=result.std_error.max().item(),
        bias=half_gap + result.bias[0].item(),
        tol=tol,
        policy=fit.policy(result.value[0]),
        _fit=fit,
        _waiting=result.value[0],
    )

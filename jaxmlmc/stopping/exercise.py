"""The value of early exercise, to a tolerance: fit, bound, and fit better until the bounds meet."""

import functools

import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.progress import Progress
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike, Executor, Function, Key, Words
from jaxmlmc.equations.sde import SDE
from jaxmlmc.estimators import advice
from jaxmlmc.estimators.driver import Driver
from jaxmlmc.estimators.options import DEFAULT_MAX_COST, DEFAULT_MAX_LEVEL, Options
from jaxmlmc.estimators.restarts import with_restarts
from jaxmlmc.estimators.tolerances import Tolerance
from jaxmlmc.noise.keys import fold, to_words
from jaxmlmc.policy import POLICY
from jaxmlmc.policy.estimators import Effort
from jaxmlmc.results.result import Result
from jaxmlmc.results.status import Status, Verdict
from jaxmlmc.stopping.bounds import American, Bermudan
from jaxmlmc.stopping.fitting import Fit, fitted, moving_components
from jaxmlmc.stopping.problem import Problem, checked_problem
from jaxmlmc.stopping.result import Exercise

_POLICY = POLICY.stopping


@entry_point
def exercise(
    sde: SDE,
    reward: Function,
    times: ArrayLike = None,
    *,
    key: Key,
    tol: float | None = None,
    rtol: float | None = None,
    max_time: float | None = None,
    max_cost: float = DEFAULT_MAX_COST,
    progress: bool | None = None,
    executor: Executor | None = None,
    safeguards: bool = True,
) -> Exercise:
    """The value of a reward that its holder takes once, at the best of some dates.

    It fits the value of holding on at each date. The policy that follows gives a lower bound, and
    the fit's martingale gives the upper bound of Rogers, *Monte Carlo valuation of American
    options*. The fit is improved until the two are within the tolerance of each other.

    Args:
        sde: the equation. A reward that depends on the path must find that in the state.
        reward: `reward(t, x)`, a number, discounted to t0. A holder who has not stopped before the
            last date takes it then, so write an option's with `jnp.maximum(..., 0)`.
        times: up to 4,096 dates in [t0, t1], in any order. None allows exercise at any time.
        key: a JAX key.
        tol: the error that is allowed. The gap between the bounds counts as part of it.
        rtol: the same, as a share of the value. With both, the larger error is allowed.
        max_time, max_cost, progress, executor, safeguards: as in `estimate`. The fits run in this
            process, and only the bounds on the executor.

    Returns:
        An `Exercise`, with the value, both bounds and the policy.

    Raises:
        ValueError: if a date is outside [t0, t1], or the reward is not a number.
        TypeError: under `jit`, `vmap` or `grad`, where `payoffs.exercised` serves.
        FloatingPointError: if the reward or the state is NaN or infinite.

    Example:
        `jm.exercise(sde, lambda t, s: jnp.exp(-0.06 * t) * jnp.maximum(40 - s, 0), dates, ...)`
    """
    options = Options.checked(
        max_level=DEFAULT_MAX_LEVEL,
        max_cost=max_cost,
        max_time=max_time,
        executor=executor,
        safeguards=safeguards,
    )
    given = {"tol": tol, "rtol": rtol}.items()
    errors = (np.array([0.0 if x is None else checks.positive(name, x)]) for name, x in given)
    tolerance, words = Tolerance(*errors).checked(), to_words(key)
    options = options._replace(changeable=("x64",), asked=tolerance.asked())

    def solve(options: Options) -> Exercise:
        problem = checked_problem(sde, reward, times)
        return _Search(problem, times is None, tolerance, options, bar).best(words)

    with Progress(progress, options.deadline.end) as bar:
        found = with_restarts(options, solve)
    if not found.converged:
        checks.warn(f"The value of exercise did not converge. {found.message}")
    return found


class _Search:
    """Ever better fits of one problem, each of which is judged by its bounds."""

    def __init__(
        self,
        problem: Problem,
        is_american: bool,
        tolerance: Tolerance,
        options: Options,
        bar: Progress,
    ) -> None:
        self.problem, self.is_american, self.tolerance = problem, is_american, tolerance
        self.options, self.bar, self.spent = options, bar, 0.0

    def best(self, key: Words) -> Exercise:
        """The first answer that meets the tolerance, or else the one with the least error."""
        can_skip_training = moving_components(self.problem, fold(key, 0)) <= 1
        efforts = [x for x in _POLICY.efforts if x.steps or can_skip_training]
        answers: list[Exercise] = []
        for number, effort in enumerate(efforts):
            answers.append(found := self._bounded(effort, fold(key, 1 + number)))
            if found.converged:
                return found
            if found.status != Status.POLICY or self.options.deadline.left <= 0:
                break
        verdict = Verdict(found.status, found.message)
        if self.options.deadline.left <= 0:
            verdict = advice.out_of_time(
                self.options.deadline.seconds, True, self.tolerance.asked()
            )
        narrowest = min(answers, key=lambda answer: np.ptp(answer.interval()))
        return narrowest.ended(verdict, self.spent)

    def _fit(self, problem: Problem, effort: Effort, key: Words) -> Fit:
        def has_time(done: int, dates: int) -> bool:
            self.bar.update(done, dates, "fitting the policy")
            return self.options.deadline.left > 0

        self.spent += (fit := fitted(problem, effort, key, has_time)).cost
        return fit

    def _sampler(self, effort: Effort, key: Words) -> American | Bermudan:
        if not self.is_american:
            return Bermudan(self._fit(self.problem, effort, key))
        on_level = lambda level: self.problem.on_even_dates(_POLICY.first_dates * 2**level)
        return American(functools.cache(lambda n: self._fit(on_level(n), effort, fold(key, n))))

    def _allowed(self, value: float) -> float:
        return max(self.tolerance.absolute.item(), self.tolerance.relative.item() * abs(value))

    def _bounded(self, effort: Effort, key: Words) -> Exercise:
        """One fit's bounds. They are found roughly at first, as a poor fit makes them dear."""
        sampler, options = self._sampler(effort, fold(key, 0)), self.options
        tol, earlier = self._allowed(sampler.fit(0).value) or 1.0, None
        for slack in _POLICY.slacks:
            options.deadline.restart()
            stage = options._replace(
                earlier=earlier,
                max_cost=max(options.max_cost - self.spent, _least_cost(sampler)),
                safeguards=options.safeguards and slack == 1,
            )
            each = np.full(2, slack * _POLICY.bound_share * tol)
            result = Driver(sampler, fold(key, 1), Tolerance(each, 0 * each), stage).solve(self.bar)
            lower, upper = result.value
            tol, earlier = self._allowed((lower + upper) / 2) or tol, result._run
            doubt = (slack > 1) * (result.bias[1] + result.std_error.sum())
            is_wide = upper - lower - doubt > _POLICY.gap_share * tol
            if is_wide or not result.converged:
                break
        self.spent += result.cost
        verdict = Verdict(result.status, result.message)
        if is_wide and result.converged:
            verdict = self._too_wide(upper - lower)
        return self._answer(sampler, result, tol).ended(verdict, self.spent)

    def _too_wide(self, gap: float) -> Verdict:
        asked = self.tolerance.asked()
        return Verdict(
            Status.POLICY,
            f"The policy is the cause: no fit brought the bounds close enough for {asked}, and the "
            f"last left them {gap:.2g} apart. They still hold. Raise {asked.name}, or write the "
            "problem with fewer components, or with smoother ones.",
        )

    def _answer(self, sampler: American | Bermudan, result: Result, tol: float) -> Exercise:
        """The lower bound has no bias but that of the steps and the dates, which the upper shares."""
        (lower, upper), bias = result.value, result.bias[0]
        upper = max(lower, upper) + bias * self.is_american  # more dates can only add to the value
        half_gap = (upper - lower) / 2
        fit = sampler.fit(len(result.samples) - 1)
        return Exercise(
            value=float(lower + half_gap),
            lower=float(lower),
            upper=float(upper),
            std_error=float(result.std_error.max()),
            bias=float(half_gap + bias * (not (self.is_american and fit.problem.chain.is_exact))),
            tol=tol,
            policy=fit.policy(),
            _fit=fit,
        )


def _least_cost(sampler: American | Bermudan) -> float:
    """Enough for a first round, without which there would be no answer at all."""
    return POLICY.planning.pilot_samples * sum(map(sampler.cost, range(4)))

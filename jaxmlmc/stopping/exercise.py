"""The value of early exercise, to a tolerance."""

from jaxmlmc._support import checks
from jaxmlmc._support.progress import Progress
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike, Executor, Function, Key
from jaxmlmc.equations.sde import SDE
from jaxmlmc.estimators.options import DEFAULT_MAX_COST, DEFAULT_MAX_LEVEL, Options
from jaxmlmc.estimators.restarts import with_restarts
from jaxmlmc.estimators.tolerances import Tolerance
from jaxmlmc.noise.keys import to_words
from jaxmlmc.results.status import Verdict
from jaxmlmc.stopping.any_time import at_any_time
from jaxmlmc.stopping.problem import checked_problem
from jaxmlmc.stopping.result import Exercise
from jaxmlmc.stopping.search import Search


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
        ValueError: if a date is outside [t0, t1], the reward is not a number, or even the first
            fit is beyond `max_cost`.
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
    tolerance, words = Tolerance.of_numbers(tol, rtol), to_words(key)
    options = options._replace(changeable=("x64",), asked=tolerance.asked())

    def solve(options: Options) -> Exercise | Verdict:
        search = Search(tolerance, options, bar)
        if times is None:
            return at_any_time(search, sde, reward, words)
        return search.best(checked_problem(sde, reward, times), words)

    with Progress(progress, options.deadline.end) as bar:
        found = with_restarts(options, solve)
    if isinstance(found, Verdict):
        raise ValueError(f"Even the first fit is beyond the limits. {found.message}")
    if not found.converged:
        checks.warn(f"The value of exercise did not converge. {found.message}")
    return found

"""The multilevel estimate to a tolerance."""

import os
from typing import Any, cast

from jaxmlmc._support.progress import Progress
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import Executor, Function, Key, PyTree
from jaxmlmc.equations.sde import SDE
from jaxmlmc.estimators.controls import exposed
from jaxmlmc.estimators.options import DEFAULT_MAX_COST, DEFAULT_MAX_LEVEL, Options
from jaxmlmc.estimators.restarts import with_restarts
from jaxmlmc.estimators.shaping import Shaping
from jaxmlmc.estimators.tolerances import Tolerance, of_the_value
from jaxmlmc.noise.keys import to_words
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.results.result import Result
from jaxmlmc.runtime.compat import adaptive_pilots
from jaxmlmc.runtime.run import concrete_key
from jaxmlmc.samplers.auto import auto_following
from jaxmlmc.samplers.protocol import Sampler


@entry_point
def estimate(
    sampler: Sampler | SDE,
    payoff: Payoff | None = None,
    *,
    key: Key,
    tol: PyTree = None,
    rtol: PyTree = None,
    max_time: float | None = None,
    max_level: int = DEFAULT_MAX_LEVEL,
    max_cost: float = DEFAULT_MAX_COST,
    batch_size: int | None = None,
    progress: bool | None = None,
    resume: Result | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    safeguards: bool = True,
    combine: Function | None = None,
) -> Result:
    """The expectation, with a root-mean-square error of at most `tol` in every entry.

    A run that cannot get there warns and returns `converged=False`, with the reason in `status`
    and `message`. `estimate(sde, payoff)` is short for `estimate(samplers.auto(sde, payoff))`.

    Args:
        sampler: one from `jaxmlmc.samplers`, or an SDE.
        payoff: only with an SDE.
        key: a JAX key. It alone, with `batch_size`, decides the samples.
        tol: a number, or an array with one for each entry of the payoff, or a dict like its book.
        rtol: the same, as a share of the value. With both, the larger error is allowed.
        max_time: in seconds, compilation included. A run that cannot reach its tolerance by then
            returns the best answer that it can. The result then depends on the machine's speed.
        max_level: the finest level allowed, at most 30. A sampler's own limit may be lower.
        max_cost: in fine steps. The run stops as soon as its projected cost is higher.
        batch_size: paths simulated together, and the least number on a level.
        progress: show a bar. By default one appears after a second on a terminal.
        resume: an earlier result of the same sampler, whose samples are kept.
        checkpoint: a file that holds the state as the run goes. The same call continues from it.
        executor: a `concurrent.futures.Executor` or a Dask `Client`. By default all local cores
            and devices are used. The result is the same.
        safeguards: False skips the extra samples by which a run checks itself: on much finer
            steps, in the tails of the noise, and in float64. That saves a few hundredths of a
            second, which may count in a sweep over a problem that has already passed them.
        combine: a JAX function of the payoff's means, such as a ratio, that returns an array or a
            dict. The result and the tolerances are then those of its output.

    Returns:
        A `Result`, whose value has the shape of the payoff. The method is that of Primožič, section
        4.1.

    Raises:
        ValueError: for a bad argument, or a stored run of another problem.
        TypeError: under `jit`, `vmap` or `grad`, where `expectation` serves.
        FloatingPointError: if a sample is NaN or infinite, and `auto` cannot cure that.

    Example:
        `jm.estimate(sde, jm.payoffs.european(f), key=jax.random.key(0), tol=0.01)`
    """
    options = Options.checked(
        key=to_words(key),
        max_level=max_level,
        max_cost=max_cost,
        max_time=max_time,
        batch_size=batch_size,
        resume=resume,
        checkpoint=checkpoint,
        executor=executor,
        safeguards=safeguards,
    )

    def solve(options: Options) -> Result:
        made: Any = sampler
        if isinstance(sampler, SDE) or payoff is not None:
            made = auto_following(made, cast(Payoff, payoff), options.choices)
        words = concrete_key(made, key)
        made = adaptive_pilots.continuing(made.following(options.choices), options.choices)
        traits = (shaping := Shaping(made, combine, options)).answer
        tolerance = Tolerance(of_the_value(traits, "tol", tol), of_the_value(traits, "rtol", rtol))
        made = exposed(made) if shaping.has_controls else made
        return shaping.driver(made, words, tolerance).finish(bar)

    with Progress(progress, options.deadline.end) as bar:
        return with_restarts(options, solve)

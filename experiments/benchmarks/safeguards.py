"""What the safeguards add to a warm run, and the memory of a process that meets many problems."""

from functools import partial

import common
import jax
import numpy as np
from timing import in_new_process, seconds

import jaxmlmc as jm
from jaxmlmc.problems import PROBLEMS

MANY_PROBLEMS = """
import jax, jax.numpy as jnp, numpy as np, jaxmlmc as jm
asset = jm.models.gbm(100, 0.05, 0.2, 1)
for n in range({count}):
    dates = np.linspace(0.1, 1, n + 2)
    leg = jm.payoffs.observed(lambda xs: jnp.maximum(xs.mean() - 100, 0), dates)
    jm.estimate(asset, jm.payoffs.book({{str(n): leg}}), key=jax.random.key(0), tol=0.5)
"""


def _warm(solve: partial, keys: int) -> float:
    times = [seconds(partial(solve, key=jax.random.key(seed))) for seed in range(keys + 1)]
    return float(np.median(times[1:]))


def overhead(quick: bool) -> None:
    rows = []
    for name in ("call", "basket-barrier", "heston", "first-passage")[: 1 if quick else None]:
        problem = PROBLEMS[name]
        sampler = jm.samplers.auto(problem.sde, problem.payoff)
        for tol in problem.tol * np.array([4] if quick else [4, 0.25]):
            solve = partial(jm.estimate, sampler, tol=tol)
            off, on = (_warm(partial(solve, safeguards=x), 5) for x in (False, True))
            rows.append([name, tol, off, on])
    common.table("Warm seconds", ["problem", "tol", "without safeguards", "with them"], rows)


def memory(quick: bool) -> None:
    count = 3 if quick else 500
    elapsed, peak, _ = in_new_process(MANY_PROBLEMS.format(count=count))
    common.table("One process", ["structures", "seconds", "peak GB"], [[count, elapsed, peak]])

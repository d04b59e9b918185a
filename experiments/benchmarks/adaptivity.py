"""Adaptive stepping: as a whole process, and against even and graded steps."""

import warnings
from functools import partial

import common
import jax
import numpy as np
from timing import in_new_process, seconds
from uneven import UNEVEN

import jaxmlmc as jm

SCRIPT = """
import jax, jaxmlmc as jm
from timing import seconds
problem = jm.problems.PROBLEMS[{name!r}]
solve = lambda: jm.estimate_adaptive(problem.sde, problem.payoff, key=jax.random.key(0), tol={tol})
result = solve()
found = seconds(solve), result.value - problem.reference, result.cost
"""


def whole(name: str, tol: float) -> tuple:
    elapsed, memory, (warm, error, cost) = in_new_process(SCRIPT.format(name=name, tol=tol))
    return name, tol, elapsed - warm, warm, cost / warm / 1e6, error / tol, memory


def against_even_steps(name: str, tol: float, keys: int) -> list[tuple]:
    """Even steps get the scheme, the noise and the level 0 that `auto` would begin with."""
    sde, payoff, truth, even = UNEVEN[name]
    solvers = {
        "auto": partial(jm.estimate, sde, payoff),
        "even steps": partial(jm.estimate, jm.samplers.uniform(sde, payoff, noise="sobol", **even)),
    }
    if tol >= 0.05:  # it would take too long otherwise
        solvers["estimate_adaptive"] = partial(jm.estimate_adaptive, sde, payoff)

    def row(method: str) -> tuple:
        results = []
        solve = lambda k: results.append(solvers[method](key=jax.random.key(k), tol=tol))
        times = [seconds(partial(solve, k)) for k in range(1 + keys)]
        error = np.sqrt(np.mean([(result.value - truth) ** 2 for result in results]))
        steps = float(np.median([result.cost for result in results]))
        verdict = float(error / tol) if all(x.converged for x in results) else "gives up"
        return name, tol, method, float(np.median(times[1:])), steps, verdict

    return list(map(row, solvers))


def graded(quick: bool) -> None:
    warnings.filterwarnings("ignore", "The estimate did not converge")  # the table says so
    header = ["problem", "tol", "method", "warm s", "steps", "true RMSE / tol"]
    cases = [("spike", 0.05), ("spike", 0.005), ("early transient", 0.004), ("late payoff", 0.004)]
    rows = (row for case in cases[: 1 if quick else None] for row in against_even_steps(*case, 2))
    common.table("A graded mesh against even steps", header, rows)


def run(quick: bool) -> None:
    header = ["problem", "TOL", "process, s", "warm, s", "million steps/s", "error / TOL", "GB"]
    cases = [("call", 0.5)] if quick else [("stopped", 0.01), ("basket-call", 0.1)]
    common.table("Adaptive stepping", header, (whole(*case) for case in cases))

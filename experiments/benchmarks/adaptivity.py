"""Adaptive stepping: as a whole process, and against uniform steps."""

import common
import jax
import jax.numpy as jnp
import numpy as np
from timing import in_new_process, seconds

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


def spike(tol: float, keys: int) -> list[tuple]:
    """The drift grows like one over the root of the time to 1/3."""
    drift = lambda t, x: 0.5 * x / jnp.sqrt(jnp.abs(t - 1 / 3) + 1e-8)
    problem = jm.SDE(drift, lambda t, x: 0.2 * x, 1, 1), jm.payoffs.european(lambda x: x)
    truth = np.exp(np.sqrt(1 / 3 + 1e-8) + np.sqrt(2 / 3 + 1e-8) - 2e-4)
    solvers = {
        "estimate_adaptive": lambda **given: jm.estimate_adaptive(*problem, **given),
        "uniform": lambda **given: jm.estimate(jm.samplers.uniform(*problem), **given),
    }

    def row(name: str) -> tuple:
        results = []
        solve = lambda k: results.append(solvers[name](key=jax.random.key(k), tol=tol))
        times = [seconds(lambda k=k: solve(k)) for k in range(1 + keys)]
        error = np.sqrt(np.mean([(result.value - truth) ** 2 for result in results]))
        return name, tol, float(np.mean(times[1:])), float(error / tol)

    return list(map(row, solvers))


def run(quick: bool) -> None:
    header = ["problem", "TOL", "process, s", "warm, s", "million steps/s", "error / TOL", "GB"]
    cases = [("call", 0.5)] if quick else [("stopped", 0.01), ("basket-call", 0.1)]
    common.table("Adaptive stepping", header, (whole(*case) for case in cases))
    if not quick:
        header = ["method", "tol", "warm s", "true RMSE / tol"]
        common.table("A spike in the drift", header, spike(0.05, 4))

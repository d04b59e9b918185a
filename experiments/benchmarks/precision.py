"""The work-precision figure: true error against warm seconds, for the basket barrier."""

import common
import jax
import numpy as np
from timing import seconds

import jaxmlmc as jm
from jaxmlmc.problems import PROBLEMS
from jaxmlmc.results import plots

PROBLEM = PROBLEMS["basket-barrier"]


def run(options) -> None:
    from numba_peers import multilevel

    ours = lambda s: lambda k, tol: jm.estimate(s, key=jax.random.key(k), tol=tol).value
    solvers = {
        "auto": ours(jm.samplers.auto(PROBLEM.sde, PROBLEM.payoff)),
        "uniform": ours(PROBLEM.sampler()),
        "Numba": multilevel,
    }
    figure, axes = common.panels(1, 1)
    tols, keys = ((0.1, 0.05), 2) if options.quick else ((0.1, 0.05, 0.02, 0.01, 0.005), 12)

    def point(solve, tol: float) -> tuple[float, float]:
        values = []
        elapsed = seconds(lambda: values.extend(solve(k, tol) for k in range(keys)))
        return elapsed / keys, np.sqrt(np.mean((np.array(values) - PROBLEM.reference) ** 2))

    for name in ["uniform"] if options.quick else solvers:
        solvers[name](0, tols[0])
        axes.plot(*zip(*(point(solvers[name], tol) for tol in tols)), "o-", label=name)
    axes.set(xlabel="seconds, once compiled", ylabel="root-mean-square error")
    plots.logarithmic(axes.xaxis)
    plots.logarithmic(axes.yaxis)
    plots.legend(axes)
    common.save(figure, options.out, "work-precision", "")

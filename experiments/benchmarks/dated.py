"""Contracts with dates, growth in dates and strikes, and `auto` beside samplers chosen by hand."""

import warnings
from functools import partial

import common
import jax
import jax.numpy as jnp
import loops
import numpy as np
from contracts import ASSET, CONTRACTS, call
from timing import rates, seconds

import jaxmlmc as jm
from jaxmlmc.problems import PROBLEMS

TOL = 0.01


def contracts(quick: bool) -> None:
    """Our time includes making the sampler. The two codes take turns."""
    keys, tol = (1, 10 * TOL) if quick else (20, TOL)

    def row(name: str, path) -> list:
        (sde, payoff, truth), times, errors = CONTRACTS[name], np.zeros(2), np.zeros((2, keys + 1))
        ours = lambda seed, tol: jm.estimate(sde, payoff, key=jax.random.key(seed), tol=tol).value
        solvers = ours, loops.solver(path)
        for seed, side in np.ndindex(keys + 1, 2):
            solve = lambda s=seed, n=side: errors[n].put(s, solvers[n](s, tol) - truth)
            times[side] += seconds(solve) * bool(seed) / keys  # the first turn compiles
        return [name, *times, times[1] / times[0], *np.sqrt(np.mean(errors[:, 1:] ** 2, 1)) / tol]

    header = ["contract", "auto, s", "Numba, s", "gain", "auto's RMSE / tol", "Numba's"]
    paths = loops.asian, loops.barrier, loops.autocallable
    common.table(
        f"Dated contracts at tol = {tol}, warm",
        header,
        map(row, CONTRACTS, paths[: 1 if quick else 3]),
    )


def average(count: int):
    return jm.payoffs.observed(lambda xs: call(jnp.mean(xs)), np.arange(1, count + 1) / count)


def ladder(count: int):
    return jm.payoffs.european(lambda s: jnp.maximum(s - np.linspace(80, 120, count), 0))


def growth(quick: bool) -> None:
    uniform = partial(jm.samplers.uniform, ASSET)
    series = [
        ("dates, `auto`", (25, 250, 2500), lambda n: jm.samplers.auto(ASSET, average(n)), 0, 2**12),
        ("dates, `steps=dates`", (25, 250, 2500), lambda n: uniform(average(n), steps=n), 1, 2**12),
        ("strikes, `uniform`", (10, 100, 1000), lambda n: uniform(ladder(n)), 3, 2**18),
    ]

    def row(name: str, sizes, make, levels: int, samples: int) -> list:
        sizes, options = sizes[: 2 if quick else 3], {"levels": levels, "samples": samples}
        run = lambda sampler: jm.diagnose(sampler, key=jax.random.key(0), **options) and 1
        found = rates({n: partial(run, make(n)) for n in sizes}, 1 if quick else 9)
        times = [1 / rate for rate in found.values()]
        listed = lambda values: ", ".join(f"{value:.3g}" for value in values)
        return [
            name,
            levels + 1,
            samples,
            str(sizes)[1:-1],
            listed(times),
            listed(np.divide(times[1:], times[:-1])),
        ]

    header = ["what grows", "levels", "samples on each", "sizes", "seconds", "ratios"]
    common.table("Growth", header, (row(*one) for one in series[-1 if quick else 0 :]))


def choices(quick: bool) -> None:
    """By hand: the problem's own sampler, and `uniform` with its options and Sobol noise."""

    def row(name: str) -> list:
        problem = PROBLEMS[name]
        samplers = {
            "auto": jm.samplers.auto(problem.sde, problem.payoff),
            problem.family: problem.sampler(),
            "Sobol": jm.samplers.uniform(
                problem.sde, problem.payoff, noise="sobol", **problem.options
            ),
        }
        keys = jax.random.split(jax.random.key(0), 1 if quick else 4)
        run = lambda sampler: len([jm.estimate(sampler, key=key, tol=problem.tol) for key in keys])
        found = rates({how: partial(run, s) for how, s in samplers.items()}, 1 if quick else 3)
        ours, best = found.pop("auto"), max(found, key=found.get)
        return [name, 1 / ours, best, 1 / found[best], found[best] / ours]

    header = ["problem", "auto, s", "best by hand", "its time, s", "ratio"]
    with warnings.catch_warnings():
        common.expect_kurtosis()
        common.table(
            "`auto` at each problem's tolerance, warm",
            header,
            map(row, ["call"] if quick else PROBLEMS),
        )

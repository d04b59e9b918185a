"""Branching, reverse-mode Greeks and Dask, each against its plain twin."""

import functools
import os

import common
import jax
import jax.numpy as jnp
import numpy as np
from timing import in_new_process, rates, seconds

import jaxmlmc as jm
from jaxmlmc.problems import PROBLEMS

KEY = jax.random.key(0)


def branching(quick: bool) -> None:
    common.expect_kurtosis()
    problem = PROBLEMS["probability-1d"]

    def pair(scheme):
        return {
            family.__name__: family(problem.sde, problem.payoff, scheme=scheme, steps=2)
            for family in (jm.samplers.uniform, jm.samplers.branching)
        }

    def steps(sampler) -> float:
        levels = jm.diagnose(sampler, key=KEY, levels=7, samples=2**12 if quick else 2**17).levels
        return levels.samples @ levels.cost

    found = rates({n: functools.partial(steps, s) for n, s in pair(jm.schemes.milstein).items()}, 5)
    script = f"""
import jax, jaxmlmc as jm
sampler = jm.problems.PROBLEMS["probability-1d"].sampler()
jm.diagnose(sampler, key=jax.random.key(0), levels={6 if quick else 12}, samples=8192)
"""
    row = (
        found["uniform"] / 1e6,
        found["branching"] / 1e6,
        found["branching"] / found["uniform"],
        in_new_process(script)[1],
    )
    common.table(
        "Branching",
        ["uniform, million steps/s", "branching", "ratio", "peak GB to level 12"],
        [row],
    )

    def rows():
        for scheme in (jm.schemes.euler, jm.schemes.milstein):
            samplers = pair(scheme).values()
            for tol in (1e-2,) if quick else (3e-3, 1e-3, 3e-4, 1e-4):
                solve = lambda s, tol=tol: [
                    jm.estimate(s, key=jax.random.key(k), tol=tol) for k in range(3)
                ]
                for sampler in samplers:
                    solve(sampler, 0.1)
                plain, branched = (seconds(functools.partial(solve, s)) / 3 for s in samplers)
                yield scheme.__name__, tol, plain, branched, plain / branched

    common.table(
        "Seconds to tolerance, warm", ["scheme", "tol", "uniform", "branching", "gain"], rows()
    )


def basket(params):
    sde = jm.models.gbm(params["spots"], 0.05, params["sigmas"], 1, correlation=params["rho"])
    return jm.samplers.uniform(sde, jm.payoffs.european(lambda x: jnp.maximum(x.mean() - 100, 0)))


def gradient_times(finest: int) -> list[float]:
    params = {"spots": np.full(50, 100.0), "sigmas": np.linspace(0.2, 0.4, 50), "rho": 0.25}
    samples = [max(256, int(2**18 * 2 ** (-1.5 * level))) for level in range(finest + 1)]
    value = lambda params: jm.expectation(basket(params), KEY, samples)
    compiled = {"value": jax.jit(value), "gradient": jax.jit(jax.grad(value))}
    work = {
        name: lambda f=f: bool(jax.block_until_ready(f(params)) is not None)
        for name, f in compiled.items()
    }
    first = seconds(work["gradient"])
    found = rates(work, 5)
    return [1 / found["value"], 1 / found["gradient"], found["value"] / found["gradient"], first]


def gradient(quick: bool) -> None:
    script = f"from features import *\nfound = gradient_times({1 if quick else 10})"
    _, memory, found = in_new_process(script)
    header = ["value, s", "gradient, s", "ratio", "first gradient, s", "peak GB"]
    common.table("101 parameters of a 50-asset basket, levels 0-10", header, [(*found, memory)])


def cluster(quick: bool) -> None:
    from distributed import Client, LocalCluster

    sampler, tol = PROBLEMS["basket-barrier"].sampler(), 0.01 if quick else 3.5e-4
    solve = lambda tol, executor: jm.estimate(sampler, key=KEY, tol=tol, executor=executor)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    solve(0.01, None)
    before = seconds(lambda: solve(tol, None))
    with LocalCluster(**options) as workers, Client(workers) as client:
        # One core each, as a batch system would give them.
        for pid, core in zip(client.run(os.getpid).values(), os.sched_getaffinity(0)):
            for thread in os.listdir(f"/proc/{pid}/task"):
                os.sched_setaffinity(int(thread), {core})
        solve(0.01, client)
        remote = seconds(lambda: solve(tol, client))
    local = (before + seconds(lambda: solve(tol, None))) / 2  # either side, against drift
    common.table(
        "Two one-core Dask workers, warm",
        ["in process, s", "Dask, s", "speed"],
        [(local, remote, local / remote)],
    )

"""The pure estimators, and the kernels as they are lowered for an accelerator."""

import closed_forms
import common
import jax
import jax.numpy as jnp
import numpy as np
import round_trips
from timing import rates, seconds

import jaxmlmc as jm
from jaxmlmc.problems import PROBLEMS

KEY = jax.random.key(0)
CALL = jm.payoffs.european(lambda s: np.exp(-0.05) * jnp.maximum(s - 100, 0))
build = lambda spot, sigma: jm.samplers.uniform(jm.models.gbm(spot, 0.05, sigma, 1), CALL)


def sweep(quick: bool) -> None:
    """`jit(vmap(evaluate))` over many calls, beside one long run of `estimate`."""

    def row(sets: int, shares_a_key: bool) -> list:
        spots, sigmas = np.random.default_rng(0).uniform((80, 0.1), (120, 0.4), (sets, 2)).T
        plan = jm.estimate(build(100.0, 0.3), key=KEY, tol=0.1)
        one = lambda spot, sigma, key: jm.evaluate(build(spot, sigma), key, plan.samples)
        mapped = jax.jit(jax.vmap(one, (0, 0, None if shares_a_key else 0)))
        keys = KEY if shares_a_key else jax.random.split(KEY, sets)
        run = lambda: jax.block_until_ready(mapped(spots, sigmas, keys))
        first, truth = seconds(run), closed_forms.call(spots, sigma=sigmas)
        long = lambda: jm.estimate(build(100.0, 0.3), key=KEY, tol=0.05 if quick else 0.002).cost
        found = rates({"sweep": lambda: run() and sets * plan.cost, "estimate": long}, 3)
        low, high = run().interval()
        held = "" if shares_a_key else f"{np.mean((low < truth) & (truth < high)):.1%}"
        speeds = found["sweep"], found["estimate"], found["sweep"] / found["estimate"]
        return [sets, "one" if shares_a_key else "one each", first, *speeds, held]

    header = ["sets", "keys", "first call, s", "steps/s", "`estimate`", "ratio", "intervals held"]
    cases = [(10, False)] if quick else [(1000, False), (1000, True), (10_000, False)]
    common.table("A sweep under `jit` and `vmap`", header, (row(*case) for case in cases))


def trips(quick: bool) -> None:
    merton = jm.models.merton(100, 0.05, 0.2, 1, -0.1, 0.1, 1)
    cases = {
        "call": (PROBLEMS["call"].sampler(), 10),
        "basket barrier": (PROBLEMS["basket-barrier"].sampler(), 10),
        "lookback, Sobol": (PROBLEMS["lookback"].sampler(noise="sobol"), 10),
        "branching": (PROBLEMS["probability-1d"].sampler(), 7),
        "jumps, at least": (jm.samplers.uniform(merton, CALL), 10),
    }

    def row(name: str) -> list:
        sampler, level = cases[name]
        programs = [("cuda", False), ("cuda", True), ("tpu", True)]
        lowered = (round_trips.lowered(sampler, kind, tuned=tuned) for kind, tuned in programs)
        counts = (round_trips.per_thousand_steps(sampler, level, x) for x in lowered)
        return [name, int(sampler.cost(level)), *(f"{count:,.0f}" for count in counts)]

    header = ["kernel", "steps", "a CPU's shape", "CUDA", "TPU"]
    names = list(cases)[: 1 if quick else None]
    common.table("Round trips to the host for each 1,000 steps", header, map(row, names))

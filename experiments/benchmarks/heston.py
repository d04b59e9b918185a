"""The usual Heston call beside QuantLib and a Numba loop, both with Andersen's QE-M step."""

import itertools
import math
import multiprocessing

import closed_forms
import common
import jax
import jax.numpy as jnp
import numba
import numpy as np
from numba_peers import generator
from timing import CORES, on_all_cores, seconds

import jaxmlmc as jm

RATE, TOL = 0.03, 0.01
MODEL = {"s0": 100.0, "v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.7}
# The fewest steps whose bias is below tol / 2, which leaves the peers 3/4 of tol^2 for sampling.
STEPS, VARIANCE_SHARE = 8, 0.75
CALL = jm.payoffs.european(lambda x: np.exp(-RATE) * jnp.maximum(x[0] - 100, 0))
compiled = numba.njit(nogil=True, fastmath=True)


def exact(s0, **model):
    return s0 / 100 * closed_forms.heston_call(1e4 / s0, rate=RATE, **model)


@compiled
def payoff(normals, s0, v, kappa, theta, xi, rho):
    """Of one path, whose normals are (steps, 2)."""
    h, log = 1 / len(normals), 0.0
    decay, tied = math.exp(-kappa * h), h / 2 * (kappa * rho / xi - 0.5) + rho / xi
    free = h / 2 * (1 - rho**2)
    weight = tied + free / 2
    for z, own in normals:
        mean = theta + (v - theta) * decay
        psi = xi**2 * (1 - decay) / kappa * (v * decay + theta * (1 - decay) / 2) / mean**2
        if psi < 1.5:
            square = 2 / psi - 1 + math.sqrt(2 / psi * (2 / psi - 1))
            a = mean / (1 + square)
            after, room = a * (math.sqrt(square) + z) ** 2, 1 - 2 * weight * a
            level = weight * square * a / room - math.log(room) / 2
        else:
            alive = 2 / (psi + 1)
            after = mean / alive * max(math.log(2 * alive / math.erfc(z / math.sqrt(2))), 0)
            level = math.log(1 - alive + alive**2 / (alive - weight * mean))
        log += tied * after - level - free / 2 * v + math.sqrt(free * (v + after)) * own
        v = after
    return max(s0 * math.exp(log) - 100 * math.exp(-RATE), 0)


@compiled
def moments(rng, paths, steps, model):
    normals, total, squares = np.empty((steps, 2)), 0.0, 0.0
    for _ in range(paths):
        for n in range(steps):
            normals[n, 0], normals[n, 1] = rng.standard_normal(), rng.standard_normal()
        value = payoff(normals, *model)
        total, squares = total + value, squares + value**2
    return total / paths, squares / paths


def with_numba(seed: int, tol: float) -> float:
    run = lambda n, paths: moments(generator(64 * seed + n), paths, STEPS, (*MODEL.values(),))
    mean, square = run(CORES, 20_000)
    each = int((square - mean**2) / (VARIANCE_SHARE * tol**2) / CORES)
    return np.mean(on_all_cores(lambda n: run(n, each)[0]))


def quantlib_share(seed: int, error: float) -> float:
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2021)
    curve = lambda r: ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed()))
    spot, *others = MODEL.values()
    process = ql.HestonProcess(curve(RATE), curve(0), ql.QuoteHandle(ql.SimpleQuote(spot)), *others)
    terms = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 365)
    option, options = ql.VanillaOption(*terms), {"antitheticVariate": True, "seed": seed + 1}
    option.setPricingEngine(
        ql.MCEuropeanHestonEngine(
            process, "pseudorandom", STEPS, requiredTolerance=error, **options
        )
    )
    return option.NPV()


def price(quick: bool) -> None:
    """Our time includes making the sampler, with its pilot."""
    (keys, tol) = (1, 10 * TOL) if quick else (12, TOL)
    sde = jm.models.heston(**MODEL, mu=RATE, t1=1)
    ours = lambda make: lambda n, tol: jm.estimate(make(), key=jax.random.key(n), tol=tol).value
    error = lambda tol: tol * math.sqrt(VARIANCE_SHARE * CORES)
    shares = lambda n, tol: [(n * CORES + core, error(tol)) for core in range(CORES)]
    solvers = {
        "`auto`": ours(lambda: jm.samplers.auto(sde, CALL)),
        "`uniform`, antithetic, 4 steps": ours(
            lambda: jm.samplers.uniform(sde, CALL, antithetic=True, steps=4)
        ),
        "Numba": with_numba,
        "QuantLib": lambda n, tol: np.mean(pool.starmap(quantlib_share, shares(n, tol))),
    }
    times, values = np.zeros((2, len(solvers), keys + 1))
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:  # QuantLib holds the GIL
        for seed, (n, solve) in itertools.product(range(keys + 1), enumerate(solvers.values())):
            record = lambda s=seed, n=n, f=solve: values[n].put(s, f(s, tol))
            times[n, seed] = seconds(record)
    warm = times[:, 1:].mean(axis=1)
    rmse = np.sqrt(np.mean((values - exact(**MODEL)) ** 2, axis=1)) / tol
    header = ["code", "warm s", "over `auto`", "true RMSE / tol"]
    common.table(f"A Heston call at tol = {tol}", header, zip(solvers, warm, warm / warm[0], rmse))

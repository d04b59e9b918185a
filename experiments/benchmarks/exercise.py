"""Early exercise: the published values, QuantLib's Monte Carlo engines, and many dates."""

import time
from collections.abc import Iterator
from functools import partial
from multiprocessing import get_context

import common
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from timing import CORES

import jaxmlmc as jm

# The puts are Longstaff and Schwartz's finite differences, and the intervals Broadie and Cao's.
PUTS = {(0.2, 1): (4.478, 2.314, 1.110), (0.4, 2): (8.508, 6.920, 5.647)}
BEST_OF = {2: (8.075, 13.902, 21.345), 5: ((16.620, 16.653), (26.115, 26.164), (36.710, 36.798))}
HESTON = 1.10763, 0.520038, 0.213681


def _put(rate, strike, t, s):
    return jnp.exp(-rate * t) * jnp.maximum(strike - jnp.ravel(s)[0], 0)


def put(spot: float, sigma: float = 0.2, t1: int = 1, dates: int = 50) -> tuple:
    times = np.arange(1, dates * t1 + 1) / dates
    return jm.models.gbm(spot, 0.06, sigma, t1), Partial(_put, 0.06, 40.0), times


def best_of(assets: int, spot: float) -> tuple:
    reward = lambda t, s: jnp.exp(-0.05 * t) * jnp.maximum(s.max() - 100, 0)
    return jm.models.gbm([spot] * assets, -0.05, 0.2, 3), reward, np.arange(1, 10) / 3


def heston(spot: float) -> tuple:
    sde = jm.models.heston(spot, v0=0.0625, mu=0.1, kappa=5, theta=0.16, xi=0.9, rho=0.1, t1=0.25)
    return sde, Partial(_put, 0.1, 10.0), None


def timed(problem: tuple, tol: float, seed: int = 0) -> tuple[float, jm.Exercise]:
    began = time.perf_counter()
    found = jm.exercise(*problem, key=jax.random.key(seed), tol=tol)
    return time.perf_counter() - began, found


def cases() -> Iterator[tuple]:
    for (sigma, t1), values in PUTS.items():
        for spot, value in zip((36, 40, 44), values):
            yield f"put on {50 * t1} dates", spot, put(spot, sigma, t1), 0.01, value
    for (assets, values), tol in zip(BEST_OF.items(), (0.01, 0.03)):
        for spot, value in zip((90, 100, 110), values):
            yield f"best of {assets}", spot, best_of(assets, spot), tol, value
    for spot, value in zip((9, 10, 11), HESTON):
        yield "Heston's put, at any time", spot, heston(spot), 0.002, value


def published(quick: bool) -> None:
    def rows() -> Iterator[list]:
        for seed, (name, spot, problem, tol, value) in enumerate(cases()):
            seconds, found = timed(problem, tol, seed)
            theirs = " to ".join(map(str, np.ravel(value)))
            bounds = f"{found.lower:.4f} to {found.upper:.4f}" + " MISS" * (not found.converged)
            yield [name, spot, tol, theirs, bounds, found.std_error, seconds]
            if quick:
                return

    header = ["contract", "spot", "tol", "published", "our bounds", "std error", "seconds"]
    common.table("Early exercise; the first of each three includes compiling", header, rows())


def by_quantlib(assets: int, paths: int, seed: int) -> float:
    """Longstaff and Schwartz's method, with antithetic paths, a quarter as many of which fit it."""
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2026), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    spot, rate, dividend, years = (36, 0.06, 0, 1) if assets == 1 else (100, 0.05, 0.1, 3)
    curve = lambda rate: ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days))
    vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
    asset = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)), curve(dividend), curve(rate), vols
    )
    exercise = ql.AmericanExercise(today, today + 365 * years)
    options = {"antitheticVariate": True, "requiredSamples": paths, "seed": 1 + seed}
    options |= {"nCalibrationSamples": paths // 4}
    if assets == 1:
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40), exercise)
        engine = ql.MCAmericanEngine(asset, "pseudorandom", 50, polynomOrder=4, **options)
    else:
        payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
        option = ql.BasketOption(payoff, exercise)
        together = ql.StochasticProcessArray([asset] * assets, np.eye(assets).tolist())
        engine = ql.MCAmericanBasketEngine(together, "pseudorandom", 9, **options)
    option.setPricingEngine(engine)
    return option.NPV()


def peers(quick: bool) -> None:
    """QuantLib's paths are shared among the cores, and give a standard error of about 0.8 tol."""
    keys, rows = 1 if quick else 4, []
    contracts = [("put on 50 dates", put(36), 1, 0.01, 4.4778, 2**15)]
    contracts += [("best of 5", best_of(5, 100), 5, 0.03, 26.14, 2**18)] * (not quick)
    with get_context("spawn").Pool(CORES) as pool:
        for name, problem, assets, tol, truth, paths in contracts:

            def theirs(seed: int, assets: int = assets, paths: int = paths) -> tuple[float, float]:
                began, share = time.perf_counter(), partial(by_quantlib, assets, paths // CORES)
                value = np.mean(pool.map(share, range(CORES * seed, CORES * (seed + 1))))
                return time.perf_counter() - began, value

            for code, solve in {
                "jaxmlmc": partial(timed, problem, tol),
                "QuantLib": theirs,
            }.items():
                seconds, values = zip(*map(solve, range(1 + keys)))
                errors = np.array(list(map(float, values))) - truth
                rows.append(
                    [name, tol, code, np.median(seconds[1:]), np.mean(errors**2) ** 0.5 / tol]
                )
    for dates in () if quick else (50, 500):
        timed(put(36, dates=dates), 0.01)
        seconds = timed(put(36, dates=dates), 0.01, 1)[0]
        rows.append([f"put on {dates} dates", 0.01, "jaxmlmc", seconds, ""])
    common.table("Early exercise, warm", ["contract", "tol", "code", "seconds", "RMSE / tol"], rows)

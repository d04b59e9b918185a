"""Seconds to a tolerance, the first call and later ones, with the error really achieved."""

import math
import time
import warnings
from collections.abc import Callable

import common
import numpy as np
from timing import CORES, in_new_process

Solver = Callable[[int, float], float]


def ours(name: str, noise: str) -> Solver:
    import jax

    import jaxmlmc as jm

    sampler = jm.problems.PROBLEMS[name].sampler(noise=noise)
    return lambda seed, tol: jm.estimate(sampler, key=jax.random.key(seed), tol=tol).value


def qmcpy(quasi: bool) -> Solver:
    import qmcpy as qp

    def solve(seed: int, tol: float) -> float:
        points = qp.Lattice(replications=32, seed=seed) if quasi else qp.IIDStdUniform(seed=seed)
        market = {"volatility": 0.2, "start_price": 100, "strike_price": 100, "interest_rate": 0.05}
        option = qp.FinancialOption(points, option="ASIAN", **market)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return float(
                (qp.CubMLQMC if quasi else qp.CubMLMC)(option, rmse_tol=tol).integrate()[0]
            )

    return solve


def quantlib_share(seed: int, tol: float) -> float:
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2021), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)),
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 100)
    option = ql.BarrierOption(ql.Barrier.DownOut, 85, 0, payoff, ql.EuropeanExercise(today + 365))
    # Its log-normal step and its bridge are exact for this model, so an expert takes one step.
    engine = ql.MCBarrierEngine(
        process,
        "pseudorandom",
        timeSteps=1,
        antitheticVariate=True,
        requiredTolerance=tol,
        seed=seed + 1,
    )
    option.setPricingEngine(engine)
    return option.NPV()


def quantlib() -> Solver:
    """It holds the GIL, so each core gets a process and a share of the paths."""
    import multiprocessing

    pool = multiprocessing.Pool(CORES)
    shares = lambda seed, tol: [
        (seed * CORES + core, tol * math.sqrt(CORES)) for core in range(CORES)
    ]
    return lambda seed, tol: float(np.mean(pool.starmap(quantlib_share, shares(seed, tol))))


def numba() -> Solver:
    from numba_peers import multilevel

    return multilevel


def measure(make: Callable[[], Solver], tol: float, seeds: int) -> tuple[float, float, list[float]]:
    """Cold seconds (imports, compilation and one run), the mean of warm ones, and the values."""
    marks, values = [time.perf_counter()], []
    solve = make()
    for seed in range(seeds):
        values.append(solve(seed, tol))
        marks.append(time.perf_counter())
    return marks[1] - marks[0], float(np.diff(marks[1:]).mean()), values


def run(quick: bool) -> None:
    import closed_forms

    from jaxmlmc.problems import PROBLEMS

    both = lambda name: {
        f"jaxmlmc, {noise}": f"ours({name!r}, {noise!r})" for noise in ("sobol", "fast")
    }
    races = [
        ("asian", 0.001, {**both("asian"), "QMCPy CubMLQMC": "qmcpy(True)"}),
        ("asian", 0.01, {**both("asian"), "QMCPy CubMLMC": "qmcpy(False)"}),
        ("barrier", 0.01, {**both("barrier"), "QuantLib": "quantlib()"}),
        ("basket-asian", 0.002, both("basket-asian")),
        ("basket-barrier", 0.002, {**both("basket-barrier"), "Numba MLMC": "numba()"}),
    ]

    def rows():
        for name, tol, contenders in races[1:3] if quick else races:
            seeds, first = 6 if name == "basket-barrier" else 12, None
            if quick:
                tol, seeds = tol * 10, 2
            # The simulated reference for the Asian call is too rough for this tolerance.
            truth = closed_forms.asian_call() if name == "asian" else PROBLEMS[name].reference
            for label, solver in contenders.items():
                script = (
                    f"from tolerance import *\nfound = measure(lambda: {solver}, {tol}, {seeds})"
                )
                cold, warm, values = in_new_process(script)[2]
                error = np.sqrt(np.mean((np.array(values) - truth) ** 2))
                first = first or warm
                yield name, tol, label, cold, warm, warm / first, error / tol

    header = ["problem", "tol", "code", "cold s", "warm s", "warm / Sobol", "true RMSE / tol"]
    common.table("Time to tolerance", header, rows())

"""A desk's risk run: curves, gammas, buckets, books and calibration."""

import time
from functools import partial

import closed_forms
import common
import jax
import jax.numpy as jnp
import numpy as np
from contracts import ASSET, CONTRACTS, QUARTERS, call
from timing import CORES, on_all_cores, seconds

import jaxmlmc as jm

KEY = jax.random.key(0)
NOTE = CONTRACTS["autocallable"][1]
MARKET = {"spots": np.full(3, 100.0), "vols": np.array([0.2, 0.25, 0.3]), "rho": 0.5}


def warm(solve) -> tuple[float, object]:
    """The seconds of a second run, on another key, and its result."""
    solve(key=KEY)
    began = time.perf_counter()
    result = solve(key=jax.random.key(1))
    return time.perf_counter() - began, result


def note(market, rate=0.03):
    sde = jm.models.gbm(market["spots"], rate, market["vols"], 3, correlation=market["rho"])
    return jm.samplers.auto(sde, NOTE)


def with_curves() -> list:
    curve = lambda t: jnp.interp(t, jnp.array([0, 1, 3]), jnp.array([0.029, 0.03, 0.031]))
    builds = [lambda s, r=rate: note(MARKET | {"spots": s}, r) for rate in (curve, 0.03)]
    solve = partial(jm.greeks, params=MARKET["spots"], tol=0.05, grad_tol=0.002)
    return ["the note's deltas under a rate curve", "a constant rate"] + [
        warm(partial(solve, build))[0] for build in builds
    ]


def likelihood_ratios(seed: int, paths: int) -> np.ndarray:
    """The sums of the samples, and of their squares: 3 deltas, 3 vegas, rho and 9 gammas."""
    spots, vols, rho = MARKET.values()
    correlation, root_h = rho + (1 - rho) * np.eye(3), 0.5
    inverse, others = np.linalg.inv(correlation), 1 - np.eye(3)
    normals = np.random.default_rng(seed).standard_normal((paths, 12, 3), np.float32)
    moves = normals @ np.linalg.cholesky(correlation).T.astype(np.float32)
    drifts, spreads = ((0.03 - vols**2 / 2) / 4).astype("f"), (vols * root_h).astype("f")
    worst = 100 * np.exp(np.cumsum(drifts + spreads * moves, axis=1).min(axis=2))
    coupons, called = (100 + 2 * QUARTERS) * np.exp(-0.03 * QUARTERS / 4), worst >= 100
    last = np.exp(-0.09) * np.where(worst[:, -1] < 60, worst[:, -1], 100)
    value = np.where(called.any(axis=1), coupons[called.argmax(axis=1)], last) - 89  # less its mean

    pulled, scale = moves @ inverse.astype(np.float32), spots * vols * root_h
    deltas = pulled[:, 0] / scale
    vegas = ((pulled * moves).sum(axis=1) - 12) / vols - root_h * pulled.sum(axis=1)
    pairs = (pulled.sum(axis=2) ** 2 - (pulled**2).sum(axis=2)).sum(axis=1)
    correlated = (pairs - 12 * np.sum(inverse * others)) / 2
    gammas = deltas[..., None] * deltas[:, None] - inverse / np.outer(scale, scale)
    gammas -= np.eye(3) * (deltas / spots)[:, None]
    samples = value[:, None] * np.c_[deltas, vegas, correlated, gammas.reshape(-1, 9)]
    return np.array([samples.sum(axis=0), (samples**2).sum(axis=0)])


def gammas(batches: int) -> list:
    """Our tolerances are NumPy's standard errors."""
    began, paths = time.perf_counter(), 2**14
    sums = on_all_cores(partial(likelihood_ratios, paths=paths), max(CORES, batches))
    theirs, count = time.perf_counter() - began, paths * len(sums)
    mean, square = np.sum(sums, axis=0) / count
    errors = np.sqrt((square - mean**2) / count)
    first = {"spots": errors[:3], "vols": errors[3:6], "rho": errors[6]}
    second = {"spots": {"spots": errors[7:].reshape(3, 3)}}
    tols = {"tol": 0.05, "grad_tol": first, "hessian_tol": second}
    ours, found = warm(partial(jm.greeks, note, MARKET, **tols))
    flat = np.r_[*(found.grad[name] for name in MARKET), found.hessian["spots"]["spots"].ravel()]
    assert found.converged and np.all(np.abs(flat - mean) < 6 * errors)
    return ["all its Greeks, with 3 x 3 gammas", f"NumPy on {count:,} paths", ours, theirs]


def buckets() -> list:
    def vegas(count: int) -> float:
        knots = np.linspace(0, 1, count)
        sde = lambda vols: jm.models.gbm(100, 0.05, lambda t: jnp.interp(t, knots, vols), 1)
        build = lambda vols: jm.samplers.auto(sde(vols), jm.payoffs.european(call))
        return warm(partial(jm.greeks, build, np.full(count, 0.2), tol=0.01, rtol=0.01))[0]

    return ["vegas in 100 knots of a curve, to 1%", "10 knots", vegas(100), vegas(10)]


def book(count: int) -> list:
    dates = np.sort(np.random.default_rng(0).uniform(0.05, 1, (count, 4)))
    legs = {str(n): jm.payoffs.observed(lambda xs: call(xs.mean()), x) for n, x in enumerate(dates)}
    solve = partial(jm.estimate, ASSET, tol=0.01)
    together = warm(partial(solve, jm.payoffs.book(legs)))[0]
    apart = warm(lambda key: [solve(leg, key=key) for leg in legs.values()])[0]
    return [f"a book of {count} legs with four dates each", "the legs apart", together, apart]


def run(quick: bool) -> None:
    parts = [with_curves, partial(gammas, 256), buckets, partial(book, 10), partial(book, 100)]
    rows = (part() for part in ([partial(book, 3)] if quick else parts))
    header = ["task", "beside", "seconds", "those of the other", "ratio"]
    common.table("A risk run, warm", header, ([*row, row[2] / row[3]] for row in rows))


def calibration(quick: bool) -> None:
    """Heston's five parameters from 20 calls, with the first call's compilation."""
    dates, strikes = np.array([0.25, 0.5, 1, 2]), np.array([80, 90, 100, 110, 120])
    exact = lambda p: np.array(
        [[closed_forms.heston_call(k, **p, rate=0.03, t1=t) for k in strikes] for t in dates]
    )
    quotes = exact({"v0": 0.04, "kappa": 1.5, "theta": 0.06, "xi": 0.5, "rho": -0.7})
    calls = lambda xs: np.exp(-0.03 * dates)[:, None] * jnp.maximum(xs[:, :1] - strikes, 0)
    build = lambda p: jm.samplers.auto(
        jm.models.heston(100, mu=0.03, t1=2, **p), jm.payoffs.observed(calls, dates)
    )
    start, fits = {"v0": 0.09, "kappa": 1.0, "theta": 0.09, "xi": 0.3, "rho": -0.3}, []
    tol = 0.1 if quick else None
    elapsed = seconds(lambda: fits.append(jm.calibrate(build, start, quotes, key=KEY, tol=tol)))
    row = [
        elapsed,
        len(fits[0].losses) - 1,
        fits[0].cost,
        abs(exact(fits[0].params) - quotes).max(),
    ]
    common.table("Calibration", ["cold s", "iterations", "steps", "worst error in a price"], [row])

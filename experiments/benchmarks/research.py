"""Lévy areas and the newer models: their rates, their times, and a peer for rough volatility."""

from functools import partial

import common
import jax
import jax.numpy as jnp
import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from timing import CORES, on_all_cores, seconds

import jaxmlmc as jm
from jaxmlmc.payoffs import barrier, european, lookback
from jaxmlmc.samplers import uniform

KEY = jax.random.key(0)
price = lambda x: jnp.ravel(x)[0]
HESTON = jm.models.heston(100, 0.04, 0, 3, 0.04, 0.3, -0.6, 1)
KNOCKED = barrier(lambda s: jnp.maximum(s - 100, 0), lower=88, underlying=price)
DRAWDOWN = lookback(lambda low, s: s - low, underlying=price)
CALL = european(lambda x: jnp.maximum(price(x) - 100, 0))
XI, ETA, HURST, RHO = 0.235**2, 1.9, 0.07, -0.9
STRIKES = np.exp(np.linspace(-0.4, 0.25, 20))
SIDES = np.where(STRIKES < 1, -1, 1)  # each option is out of the money


def rates(quick: bool) -> None:
    vg = jm.models.variance_gamma(100, 0.05, 0.12, -0.14, 0.2, 1)
    nig = jm.models.nig(100, 0.04, 15, -5, 0.5, 1)
    cases = {
        "Heston, barrier": partial(uniform, HESTON, KNOCKED),
        "Heston, barrier, areas": partial(uniform, HESTON, KNOCKED, areas=True),
        "Heston, lookback": partial(uniform, HESTON, DRAWDOWN),
        "Heston, lookback, areas": partial(uniform, HESTON, DRAWDOWN, areas=True),
        "variance gamma, barrier": partial(uniform, vg, KNOCKED),
        "variance gamma, lookback": partial(uniform, vg, DRAWDOWN),
        "NIG, barrier": partial(uniform, nig, KNOCKED),
        "NIG, lookback": partial(uniform, nig, DRAWDOWN),
        "SABR, call": partial(uniform, jm.models.sabr(100, 2.3, 0.4, -0.3, 0.5, 5), CALL),
        "rough Bergomi, call": partial(
            uniform, jm.models.rough_bergomi(100, XI, ETA, HURST, RHO, 1), CALL
        ),
    }

    def row(make):
        table = partial(jm.diagnose, key=KEY, samples=2**12 if quick else 2**17)
        found = table(make(steps=2), levels=7)
        short, long = (partial(table, make(steps=n), levels=1) for n in (8, 80))
        short(), long()
        return *found.rates[:2], seconds(short), seconds(long)

    common.expect_kurtosis()
    header = ["problem", "alpha", "beta", "seconds for 8 and 16 steps", "for 80 and 160"]
    common.table("Rates up to 256 steps", header, ([name, *row(x)] for name, x in cases.items()))


def _warm(problem, tol: float) -> tuple[float, float]:
    """The mean seconds and steps of three keys, after a run that compiles."""
    solve, found = lambda n: jm.estimate(*problem, key=jax.random.key(n), tol=tol), []
    solve(0)
    taken = seconds(lambda: found.extend(solve(n) for n in range(3)))
    return taken / 3, np.mean([each.cost for each in found])


def times(quick: bool) -> None:
    loose = 30 if quick else 1
    plain = uniform(HESTON, KNOCKED, scheme="quadratic", steps=8, noise="sobol")
    sabr = jm.models.sabr(0.03, 0.04, 0.4, -0.3, 0.5, 5)
    cases = {
        "Heston's barrier, `auto`": ((HESTON, KNOCKED), 0.002),
        "the same without areas": ((plain,), 0.002),
        "a five-year SABR call": ((sabr, european(lambda x: jnp.maximum(x[0] - 0.03, 0))), 2e-5),
    }
    rows = (
        [name, loose * tol, *_warm(problem, loose * tol)] for name, (problem, tol) in cases.items()
    )
    common.table("To a tolerance, warm", ["problem", "tol", "seconds", "steps"], rows)


def hybrid(seed: int, paths: int, steps: int) -> np.ndarray:
    """The options' payoffs under the hybrid scheme, in float32 and with an FFT for the kernel."""
    first, second, own = np.random.default_rng(seed).standard_normal((3, paths, steps), np.float32)
    power, times = HURST + 0.5, np.arange(steps, dtype=np.float32) / steps
    means = np.diff(np.arange(steps + 1.0) ** power) * (2 * HURST) ** 0.5 / power
    y = irfft(rfft(first, 2 * steps) * rfft(np.float32(means), 2 * steps))[:, : steps - 1]
    y = np.pad(y + (0.5 - HURST) / power * second[:, 1:], [(0, 0), (1, 0)]) * steps**-HURST
    vol = (XI / steps) ** 0.5 * np.exp(ETA / 2 * y - ETA**2 / 4 * times ** (2 * HURST))
    logs = np.sum(vol * (RHO * first + (1 - RHO**2) ** 0.5 * own - vol / 2), axis=1)
    return np.maximum(SIDES * (np.exp(logs)[:, None] - STRIKES), 0)


def smile(quick: bool) -> None:
    """The peer gets the steps and the paths that reach `tol` soonest, were its bias known.

    That bias is measured against our tightest answer on two numbers of steps, and taken to fall
    like a power of them. The peer's time is scaled from a part of its paths.
    """
    sde, tols = jm.models.rough_bergomi(1, XI, ETA, HURST, RHO, 1), [1e-3, 3e-4, 1e-4]
    payoff = european(lambda x: jnp.maximum(SIDES * (x[0] - STRIKES), 0))
    solve = lambda tol, seed: jm.estimate(sde, payoff, key=jax.random.key(seed), tol=tol)
    solve(0.003, 0)
    ours, found = {}, []
    for tol in tols[: 1 if quick else None]:
        taken = seconds(lambda tol=tol: found.extend(solve(tol, seed) for seed in range(3)))
        ours[tol] = taken / 3, max(each.levels.cost[-1] for each in found[-3:])
    assert all(each.converged for each in found)
    truth = np.mean([each.value for each in found[-3:]], axis=0)

    def moments(steps: int, tasks: int) -> np.ndarray:
        """The mean and the variance of each option, from about 2^18 steps in each task."""
        of = lambda values: [values.mean(axis=0), values.var(axis=0, ddof=1)]
        peer = lambda seed: of(hybrid(seed, max(2, 2**18 // steps), steps))
        return np.mean(on_all_cores(peer, tasks), axis=0)

    few, many = (moments(steps, steps * (1 if quick else 8)) for steps in (16, 128))
    biases = [np.abs(mean - truth).max() for mean, _ in (few, many)]
    order = np.log(biases[0] / biases[1]) / np.log(8)
    share = 1 / (1 + 2 * order)  # of tol^2, that is best given to the bias

    def row(tol):
        steps = next_fast_len(round(128 * (biases[1] / tol / share**0.5) ** (1 / order)), True)
        paths, tasks = many[1].max() / (1 - share) / tol**2, 16 * CORES
        theirs = seconds(partial(moments, steps, tasks)) * paths / tasks / max(2, 2**18 // steps)
        return tol, *ours[tol], theirs, steps, theirs / ours[tol][0]

    title = f"A rough Bergomi smile, warm. The peer's bias is {biases[1]:.2g} on 128 steps"
    header = ["tol", "seconds", "our finest steps", "NumPy, seconds", "its steps", "gain"]
    common.table(f"{title}, and of order {order:.2g}", header, map(row, ours))

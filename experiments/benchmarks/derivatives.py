"""What derivatives cost beside the value, and beside bumping in Numba."""

import time
from functools import partial

import closed_forms
import common
import heston
import jax
import jax.numpy as jnp
import numpy as np
from numba_peers import generator
from timing import CORES, on_all_cores, rates, seconds

import jaxmlmc as jm
from jaxmlmc.sensitivities.greeks import differentiated
from jaxmlmc.sensitivities.methods import Chooser

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
SHAPES = {"first": (48, 2), "second": (48, 48), "last": (48,), "bias": (48,), "skip": (4,)}
WEIGHTS = {name: RNG.normal(size=shape) / 7 for name, shape in SHAPES.items()}
SHARES = dict.fromkeys(heston.MODEL, 0.01) | {"rho": 0.05}
# The loop's. QE jumps between its two laws, so small bumps of the variance's parameters are noisy.
BUMPS, STEPS = np.array([0.01] + [0.1] * 5), 32


def model(make, params):
    return make(jm.models.heston(**params, mu=heston.RATE, t1=1), heston.CALL)


def network(w):
    def drift(t, x):
        hidden = jnp.tanh(w["second"] @ jnp.tanh(w["first"] @ jnp.stack([t, x]) + w["bias"]))
        return w["last"] @ hidden + w["skip"].sum() - x

    sde = jm.SDE(drift, lambda t, x: 0.5, 0, 1)
    return jm.samplers.uniform(sde, jm.payoffs.european(jnp.square), steps=4)


def beside_the_value(name, build, params, samples):
    """On levels 0 to 4, with as many samples on each."""
    run = lambda sampler, n=samples: jm.diagnose(sampler, key=KEY, levels=4, samples=n) and 1
    makers = partial(build, params), partial(differentiated, build, params)
    first = [seconds(lambda make=make: run(make(), 8192)) for make in makers]
    value, gradient = rates({make: partial(run, make()) for make in makers}, 3).values()
    sampler = differentiated(build, params)
    checks = min(seconds(lambda: Chooser(sampler).first(None)) for _ in range(2))
    return name, 1 / value, value / gradient, first[0], first[1] / first[0], checks * gradient


@heston.compiled
def bumped_moments(rng, paths, up, down):
    normals, sums = np.empty((STEPS, 2)), np.zeros((2, 6))
    at = lambda p: heston.payoff(normals, p[0], p[1], p[2], p[3], p[4], p[5])
    for _ in range(paths):
        for n in range(STEPS):
            normals[n, 0], normals[n, 1] = rng.standard_normal(), rng.standard_normal()
        for n in range(6):
            slope = (at(up[n]) - at(down[n])) / (up[n, n] - down[n, n])
            sums[0, n], sums[1, n] = sums[0, n] + slope, sums[1, n] + slope**2
    return sums / paths


def with_numba(seed, tols):
    centre = np.array([*heston.MODEL.values()])
    ends = centre * (1 + BUMPS * np.eye(6)), centre * (1 - BUMPS * np.eye(6))
    run = lambda n, paths: bumped_moments(generator(64 * seed + n), paths, *ends)
    mean, square = run(CORES, 5000)
    each = int(np.max((square - mean**2) / tols**2) / heston.VARIANCE_SHARE / CORES) + 1
    return np.mean(on_all_cores(lambda n: run(n, each)[0]), axis=0)


def with_auto(seed, tols):
    build, wanted = partial(model, jm.samplers.auto), dict(zip(heston.MODEL, tols))
    found = jm.greeks(build, heston.MODEL, key=jax.random.key(seed), tol=1, grad_tol=wanted)
    return np.array([found.grad[name] for name in heston.MODEL])


def run(quick: bool) -> None:
    milstein = partial(jm.samplers.uniform, antithetic=True, steps=4)
    cases = [
        ("six Heston Greeks, `auto`", partial(model, jm.samplers.auto), heston.MODEL, 2**18),
        ("the same, antithetic Milstein", partial(model, milstein), heston.MODEL, 2**17),
        ("2,500 network weights", network, WEIGHTS, 2**13 if quick else 2**15),
    ]
    header = ["problem", "value, s", "gradient / value", "first value, s", "first gradient / that"]
    rows = (beside_the_value(*case) for case in cases[2 * quick :])
    common.table("Gradients at one allocation", [*header, "checks / gradient"], rows)
    if not quick:
        beside_bumps()


def beside_bumps() -> None:
    price = lambda **moved: heston.exact(**heston.MODEL | moved)
    truth = np.array([closed_forms.derivative(price, *item) for item in heston.MODEL.items()])
    tols = np.abs(truth) * [*SHARES.values()]

    def row(name, solve):
        solve(0, 10 * tols)
        began, errors = time.perf_counter(), [(solve(n, tols) - truth) / tols for n in range(1, 4)]
        return name, (time.perf_counter() - began) / 3, np.sqrt(np.mean(np.square(errors), 0)).max()

    rows = row("`greeks` of `auto`", with_auto), row("Numba, central bumps", with_numba)
    common.table("Six Heston Greeks to 1%", ["code", "warm s", "worst RMSE / tol"], rows)

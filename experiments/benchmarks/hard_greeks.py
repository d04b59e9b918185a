"""Greeks whose samples are rough: the nodes of a surface, a cliquet, and a barrier's gamma."""

import time
from functools import partial

import common
import jax
import jax.numpy as jnp
import numpy as np
from desk import warm
from scipy.linalg import solve_banded

import jaxmlmc as jm

TIMES, SPOTS = np.linspace(0, 1, 10), np.linspace(55, 150, 20)
SKEW = np.log(100 / SPOTS)
SURFACE = 0.2 + 0.1 * SKEW + 0.15 * SKEW**2 * (1.5 - TIMES[:, None])
call = lambda s: jnp.exp(-0.05) * jnp.maximum(jnp.mean(s) - 100, 0)


def by_a_pde(surfaces: np.ndarray, steps: int = 270, cells: int = 500) -> np.ndarray:
    """The call under each surface, by Crank and Nicolson's scheme after a few implicit steps."""
    (s, ds), h = np.linspace(0, 250, cells, False, True), 1 / steps
    hats = lambda x, grid: np.array([np.interp(x, grid, unit) for unit in np.eye(len(grid))])
    values, across = np.tile(np.maximum(s - 100, 0), (len(surfaces), 1)), hats(s, SPOTS)
    for n in range(steps):
        vols = hats(1 - (n + 0.5) * h, TIMES) @ surfaces @ across
        spread, drift = (vols * s / ds) ** 2 / 2, 0.05 * s / ds / 2
        bands = np.stack([spread + drift, -2 * spread - 0.05, spread - drift])
        bands[..., -1] = 0  # so far out that the call is all but constant in time
        implicit = 1 if n < 2 else 0.5
        neighbours = np.stack([np.roll(values, -1, 1), values, np.roll(values, 1, 1)])
        known = values + (1 - implicit) * h * (bands * neighbours).sum(axis=0)
        up, middle, down = (-implicit * h * bands).reshape(3, -1)
        matrix = np.stack([np.roll(up, 1), 1 + middle, np.roll(down, -1)])
        values = solve_banded((1, 1), matrix, known.ravel()).reshape(values.shape)
    return values[:, round(100 / ds)]


def vegas(vols: np.ndarray, tol: float) -> tuple[float, jm.Greeks]:
    correlation = 0.5 if vols.ndim > 2 else None
    sde = partial(jm.models.local_vol, 100, 0.05, TIMES, SPOTS, t1=1, correlation=correlation)
    build = lambda vols: jm.samplers.auto(sde(vols), jm.payoffs.european(call))
    return warm(partial(jm.greeks, build, vols, tol=0.05, grad_tol=tol))


def surface(share: float) -> list:
    began, bumps = time.perf_counter(), 1e-5 * np.eye(201, 200, -1).reshape(-1, *SURFACE.shape)
    prices = by_a_pde(SURFACE + bumps)
    theirs, truth = time.perf_counter() - began, (prices[1:] - prices[0]) / 1e-5
    ours, found = vegas(SURFACE, tol := share * truth.max())
    gap = np.abs(found.grad.ravel() - truth).max() / tol
    remark = f"a PDE bumps all in {theirs:.2g} s, and the worst gap is {gap:.2g} tol"
    return [f"200 vegas of a surface, to {share:.0%} of the largest", ours, found.cost, remark]


def basket(tol: float) -> list:
    ours, found = vegas(np.stack([SURFACE] * 5), tol)
    share = f"to {tol / found.grad.max():.0%} of the largest"
    return [f"1,000 vegas of a basket of five, {share}", ours, found.cost, ""]


def cliquet() -> list:
    returns = lambda xs: xs[:, 0] / jnp.append(100, xs[:-1, 0]) - 1
    pays = lambda xs: 100 * jnp.maximum(jnp.clip(returns(xs), -0.05, 0.05).sum(), 0)
    model = partial(jm.models.heston, 100, mu=0.03, kappa=1.5, theta=0.04, t1=1)
    build = lambda p: jm.samplers.auto(model(**p), jm.payoffs.observed(pays, np.arange(1, 13) / 12))
    ours, found = warm(partial(jm.greeks, build, {"v0": 0.04, "xi": 0.8, "rho": -0.7}, rtol=0.03))
    return ["a cliquet's Greeks in Heston's v0, xi and rho, to 3%", ours, found.cost, found.method]


def barrier(keys: int = 6) -> list:
    """The truth is from a PDE."""
    payoff, truth = jm.payoffs.barrier(call, lower=85), 0.010318
    build = lambda spot: jm.samplers.auto(jm.models.cev(spot, 0.05, 2, 0.5, 1), payoff)
    rows = []
    for seed in range(keys):
        began, key = time.perf_counter(), jax.random.key(seed)
        found = jm.greeks(build, 100.0, key=key, tol=0.1, hessian_tol=truth / 10)
        rows.append([time.perf_counter() - began, found.cost, found.hessian / truth - 1])
    seconds, costs, errors = np.transpose(rows)
    remark = f"medians of {keys} keys; at most {costs.max():.2g} steps; "
    remark += f"RMSE {np.mean(errors**2) ** 0.5:.0%}"
    return ["a barrier's gamma under CEV, to 10%", np.median(seconds), np.median(costs), remark]


def run(quick: bool) -> None:
    parts = [partial(surface, 0.01), partial(basket, 0.0022), cliquet, barrier]
    rows = (part() for part in ([partial(surface, 0.2)] if quick else parts))
    common.table("Rough Greeks, warm", ["task", "seconds", "steps", "remark"], rows)

"""The audit's families of long times, walls, events, fields, complex states and reactions."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from families import Draw, between
from numpy.random import Generator
from science_families import Units, force, gibbs
from scipy import stats
from scipy.integrate import cumulative_trapezoid, quad
from scipy.linalg import expm
from scipy.special import erfcx

import jaxmlmc as jm

INF = float("inf")


class Settled(NamedTuple):
    """A stationary mean."""

    description: str
    sde: jm.SDE
    f: Any
    truth: Any
    tol: Any
    needs_auto: bool = True

    def solver(self, make: Callable[..., Any]) -> Callable[..., jm.Result]:
        return partial(jm.stationary, self.sde, self.f, tol=self.tol)


def _observable(rng: Generator) -> Callable[[Any], Any]:
    linear, square, kink = np.eye(3)[rng.integers(3)]
    return lambda y: linear * y + square * y * y + kink * abs(y - 0.5)


def _mean_and_tol(rng: Generator, chances: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    truth = chances @ values
    return truth, between(rng, 0.005, 0.03) * (chances @ (values - truth) ** 2) ** 0.5


def equilibrium(rng: Generator) -> Settled:
    """A particle in one well or two, with or without inertia, from a start that may be far out."""
    shape = np.array([rng.uniform(-1, 1.5), rng.uniform(-0.4, 0.4), rng.uniform(0, 0.15), 3])
    temperature, friction, f = between(rng, 0.2, 1.5), between(rng, 0.3, 3), _observable(rng)
    (points, chances, _), x0 = gibbs(shape, temperature), rng.normal(0, 2)
    units = Units.random(rng)._replace(origin=0.0, t0=0.0)
    if rng.random() < 0.5:
        name, noise = "overdamped", (2 * temperature) ** 0.5
        sde, _ = units.problem(partial(force, shape), lambda x: noise, x0, INF, f)
        seen = lambda x: f(units.natural(x))
    else:
        name, noise = f"friction {friction:.2f}", np.array([0, (2 * friction * temperature) ** 0.5])
        drift = lambda s: jnp.stack([s[1], force(shape, s[0]) - friction * s[1]])
        sde, _ = units.problem(drift, lambda s: noise, np.array([x0, 0]), INF, f)
        seen = lambda s: f(units.natural(s[0]))
    name = f"{name}, temperature {temperature:.2f}, from {x0:.2f}{units}"
    return Settled(name, sde, seen, *_mean_and_tol(rng, chances, f(points)))


def _on_an_interval(rng: Generator) -> tuple[Any, Any]:
    """A drift and a diffusion on [0, 1], for NumPy and for JAX."""
    push, pull, slope = rng.normal(0, 1.5), rng.uniform(-2, 5), rng.uniform(-0.5, 1)
    return lambda x: push - pull * (x - 0.5), lambda x: 1 + slope * x * x


def exit_(rng: Generator) -> Draw:
    """The mean time in an interval and the chance of its upper end, or the time above a wall."""
    (drift, diffusion), x = _on_an_interval(rng), np.linspace(0, 1, 4001)
    x0, has_a_wall, second = rng.uniform(0.05, 0.95), rng.random() < 0.3, between(rng, 1e-3, 1e3)
    integral = lambda y: cumulative_trapezoid(y, x, initial=0)
    scale = np.exp(-integral(2 * drift(x) / diffusion(x) ** 2))
    delay = integral(scale * integral(2 / scale / diffusion(x) ** 2))
    chance = 1 + 0 * x if has_a_wall else integral(scale) / integral(scale)[-1]
    time, chance = (np.interp(x0, x, y) for y in (chance * delay[-1] - delay, chance))
    sde = jm.SDE(
        lambda t, x: drift(x) / second,
        lambda t, x: diffusion(x) / second**0.5,
        x0,
        INF,
        reflect=(0, INF) if has_a_wall else None,
    )
    entries = 1 if has_a_wall else 2  # the chance is then 1, with no error but rounding
    g = lambda t, x: jnp.array([t / second, x > 0.5])[:entries]
    payoff = jm.payoffs.stopped(g, upper=1, lower=None if has_a_wall else 0)
    tol = between(rng, 0.005, 0.03) * np.array([time, chance**0.5])
    name = f"{'a wall' if has_a_wall else 'two ends'}, from {x0:.2f}, mean time {time:.2g}"
    return Draw(
        name, sde, payoff, np.array([time, chance])[:entries], tol[:entries], needs_auto=True
    )


def between_walls(rng: Generator) -> Draw:
    """The truth is that of a chain on 400 cells, which cannot leave the first or the last."""
    (drift, diffusion), x, f = _on_an_interval(rng), (np.arange(400) + 0.5) / 400, _observable(rng)
    start, t1 = rng.choice([0, rng.integers(400)]), between(rng, 0.01, 1)
    spread, push = diffusion(x) ** 2 * 400**2 / 2, drift(x) * 400 / 2
    rates = np.diag((spread + push)[:-1], 1) + np.diag((spread - push)[1:], -1)
    chances = expm(t1 * (rates - np.diag(rates.sum(axis=1))))[start]
    sde = jm.SDE(lambda t, x: drift(x), lambda t, x: diffusion(x), x[start], t1, reflect=(0, 1))
    name, payoff = f"from {x[start]:.2f}, t1 {t1:.2g}", jm.payoffs.european(f)
    return Draw(name, sde, payoff, *_mean_and_tol(rng, chances, f(x)), needs_auto=True)


def _doses(rng: Generator) -> Draw:
    """Each dose is added, and a share of the whole is then lost. The state stays Gaussian."""
    dates, (rate, sigma, dose) = np.sort(rng.uniform(0, 1, 4)), between(rng, 0.3, 3, 3)
    kept, mean, variance = rng.uniform(0.5, 1), 1.0, 0.0
    for n, decay in enumerate(np.exp(-rate * np.diff(dates, prepend=0, append=1))):
        mean, variance = mean * decay, variance * decay**2 + sigma**2 * (1 - decay**2) / (2 * rate)
        mean, variance = (kept * (mean + dose), kept**2 * variance) if n < 4 else (mean, variance)
    event = jm.Event(lambda t, x: kept * (x + dose), times=dates)
    sde = jm.SDE(lambda t, x: -rate * x, lambda t, x: sigma, 1, 1, events=[event])
    tol = between(rng, 0.001, 0.03) * variance**0.5 * (mean + variance**0.5)
    payoff = jm.payoffs.european(jnp.square)
    return Draw(f"doses at {dates.round(2)}", sde, payoff, mean**2 + variance, tol, True)


def _neuron(rng: Generator) -> Settled:
    """Siegert's rate of firing, which is the mean drift since each spike takes 1 away."""
    current, sigma = rng.uniform(0.7, 2), between(rng, 0.25, 1)
    rate = 1 / (np.pi**0.5 * quad(lambda u: erfcx(-u), -current / sigma, (1 - current) / sigma)[0])
    reset = jm.Event(lambda t, v: 0.0, level=1)
    sde = jm.SDE(lambda t, v: current - v, lambda t, v: sigma, 0, INF, events=[reset])
    name = f"neuron, current {current:.2f}, sigma {sigma:.2f}"
    return Settled(name, sde, lambda v: current - v, rate, between(rng, 0.002, 0.01))


def events(rng: Generator) -> Draw | Settled:
    return (_doses if rng.random() < 0.4 else _neuron)(rng)


def allen_cahn(nodes: int, well: float, t1: float) -> jm.SDE:
    """A field on a rod with cold ends, in a double well and under white noise."""
    drift = lambda t, u: (nodes + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2) + well * (u - u**3)
    return jm.SDE(drift, lambda t, u: (nodes + 1) ** 0.5, np.zeros(nodes), t1)


def settled_square(nodes: int, well: float, node: int) -> float:
    """Its Gibbs density is a product over neighbours, so a transfer matrix gives each node's."""
    u, dx = np.linspace(-3, 3, 801), 1 / (nodes + 1)
    own, pull = np.exp(well * (u**2 - u**4 / 2) * dx), lambda gap: np.exp(-(gap**2) / dx)
    sides, transfer = [pull(u)], pull(u - u[:, None]) * own
    for _ in range(nodes):
        sides.append(transfer @ sides[-1] / sides[-1].sum())
    density = sides[node] * own * sides[nodes - 1 - node]
    return density @ u**2 / density.sum()


def field(rng: Generator) -> Draw:
    nodes, well, t1 = int(rng.choice([15, 40])), between(rng, 0.3, 5), rng.uniform(1.5, 3)
    truth = settled_square(nodes, well, node := rng.integers(nodes))
    payoff = jm.payoffs.european(lambda u: (np.eye(nodes)[node] @ u) ** 2)
    name, tol = f"node {node} of {nodes}, well {well:.2f}", between(rng, 0.01, 0.04) * truth
    return Draw(name, allen_cahn(nodes, well, t1), payoff, truth, tol, needs_auto=True)


def complex_matrix(rng: Generator) -> Draw:
    """dU = A U dt + B U dW with complex matrices that do not commute, whose mean is exp(A t)."""
    a, b = (size * rng.normal(size=(2, 2, 2)) @ [1, 1j] for size in (0.7, 0.25))
    drift, diffusion = lambda t, u: a @ u, lambda t, u: (b @ u)[..., None]
    t1, parts = between(rng, 0.2, 1.5), lambda xp, z: xp.stack([z.real, z.imag])
    payoff = jm.payoffs.european(lambda u: parts(jnp, jnp.trace(u)))
    truth, tol = parts(np, np.trace(expm(a * t1))), between(rng, 0.002, 0.02)
    sde, tol = jm.SDE(drift, diffusion, np.eye(2) + 0j, t1), tol * np.linalg.norm(expm(a * t1))
    return Draw(f"t1 {t1:.2f}", sde, payoff, truth, tol, needs_auto=True)


def network(rates: Any, changes: Any, x0: Any, t1: float) -> jm.SDE:
    return jm.SDE(lambda t, x: 0, lambda t, x: 0, x0, t1, jumps=jm.Reactions(rates, changes))


def _birth_and_death(rng: Generator) -> Draw:
    birth, t1 = between(rng, 1, 3e5), between(rng, 0.3, 3)
    law = stats.poisson(birth * -np.expm1(-t1))
    counts, f = np.arange(law.ppf(1e-9), law.isf(1e-9)), _observable(rng)
    score = lambda n: f((n - law.mean()) / law.std())
    sde = network(lambda t, n: jnp.array([birth, n]), [1, -1], 0, t1)
    found = _mean_and_tol(rng, law.pmf(counts), score(counts))
    return Draw(f"births at {birth:.2g}", sde, jm.payoffs.european(score), *found, True)


def _dimers(rng: Generator) -> Draw:
    total, t1 = np.round(between(rng, 4, 400)), between(rng, 0.2, 3)
    binding, pairs = between(rng, 0.2, 3) / total, np.arange(total // 2 + 1)
    up = binding * (total - 2 * pairs) * (total - 2 * pairs - 1)
    chances = expm(t1 * (np.diag(up[:-1], 1) + np.diag(pairs[1:], -1) - np.diag(up + pairs)))[0]
    rates = lambda t, x: jnp.array([binding * x[0] * (x[0] - 1), x[1]])
    sde = network(rates, [[-2, 1], [2, -1]], [total, 0], t1)
    payoff, found = jm.payoffs.european(lambda x: x[1]), _mean_and_tol(rng, chances, pairs)
    return Draw(f"dimers of {total:.0f}, t1 {t1:.2g}", sde, payoff, *found, needs_auto=True)


def gene(transcription: float, translation: float, t1: float) -> tuple[jm.SDE, float, float]:
    """Messengers that decay at rate 3 make proteins that decay at 1. Also the proteins' moments.

    The rates are linear, so the means and the covariances follow a linear ODE.
    """
    rates = lambda t, x: jnp.array([transcription, 3 * x[0], translation * x[0], x[1]])
    system = np.zeros((6, 6))  # of 1, the two means, and the three covariances
    system[1, :2], system[2, 1:3] = (transcription, -3), (translation, -1)
    system[3, [0, 1, 3]], system[4, 3:5] = (transcription, 3, -6), (translation, -4)
    system[5, [1, 2, 4, 5]] = translation, 1, 2 * translation, -2
    moments = expm(system * t1)[:, 0]
    return network(rates, [[1, 0], [-1, 0], [0, 1], [0, -1]], [0, 0], t1), moments[2], moments[5]


def _proteins(rng: Generator) -> Draw:
    sde, mean, variance = gene(between(rng, 3, 3000), between(rng, 1, 300), between(rng, 0.5, 2))
    payoff = jm.payoffs.european(lambda x: ((x[1] - mean) / variance**0.5) ** jnp.array([1, 2]))
    tol = between(rng, 0.01, 0.04)
    return Draw(f"{mean:.2g} proteins", sde, payoff, np.array([0, 1]), tol, needs_auto=True)


def reactions(rng: Generator) -> Draw:
    return rng.choice([_birth_and_death, _dimers, _proteins])(rng)


FAMILIES = {
    "stationary means": equilibrium,
    "exits with no horizon": exit_,
    "walls": between_walls,
    "events": events,
    "Allen-Cahn": field,
    "complex matrices": complex_matrix,
    "reaction networks": reactions,
}

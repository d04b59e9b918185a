"""Long times, walls, events, fields and reactions: each at its usual size and ten times that."""

import math
from functools import partial

import common
import jax
import jax.numpy as jnp
import numpy as np
from long_families import allen_cahn, gene, settled_square
from numba_peers import generator, kernel
from timing import CORES, on_all_cores, seconds

import jaxmlmc as jm
from jaxmlmc.payoffs import european, stopped

KEY, INF = jax.random.key(0), float("inf")


def _wells(size):
    sde = jm.SDE(lambda t, x: x - x**3, lambda t, x: 0.7, np.ones(size), INF)
    return partial(jm.stationary, sde, lambda x: x[0] ** 2, tol=0.003)


def _escape(size):
    sde = jm.SDE(lambda t, x: x - x**3, lambda t, x: {1: 0.7, 10: 0.38}[size], -1, INF)
    return partial(jm.estimate, sde, stopped(lambda t, x: t, upper=1), rtol=0.01)


def _queues(size):
    sde = jm.SDE(lambda t, x: -0.5, lambda t, x: 1, np.zeros(3 * size), 2, reflect=(0, 3))
    return partial(jm.estimate, sde, european(jnp.max), tol=0.003)


def _doses(size):
    dose = jm.Event(lambda t, x: x + 1, times=np.arange(10.0 * size))
    sde = jm.SDE(lambda t, x: -2 * x / (1 + x), lambda t, x: 0.2 * x, 0, 10 * size, events=[dose])
    return partial(jm.estimate, sde, european(lambda x: x), tol=0.001)


def _neuron(size):
    spike = jm.Event(lambda t, x: jnp.array([0, x[1] + 1]), level=1, underlying=lambda x: x[0])
    drift, diffusion = lambda t, x: jnp.array([1.5 - x[0], 0]), lambda t, x: jnp.array([0.5, 0])
    sde = jm.SDE(drift, diffusion, [0, 0], 5 * size, events=[spike])
    return partial(jm.estimate, sde, european(lambda x: x[1]), rtol=0.002)


def _field(well, size):
    nodes = 10 * size
    sde = allen_cahn(nodes, well, 3)
    if not well:  # so that its trace shows it to be linear
        drift = lambda t, u: (nodes + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2)
        sde = jm.SDE(drift, sde.diffusion, sde.x0, 3)
    truth = settled_square(nodes, well, nodes // 2)
    return partial(jm.estimate, sde, european(lambda u: u[nodes // 2] ** 2 / truth), tol=0.01)


def _oscillators(size):
    turning = 1j * np.linspace(1, 2, 2 * size)
    sde = jm.SDE(lambda t, z: turning * z, lambda t, z: 0.5j * z, np.ones(2 * size) + 0j, 2)
    return partial(jm.estimate, sde, european(jnp.mean), tol=0.01)


def _gene(size):
    sde, _, variance = gene(200 * size, 500, 2)
    return partial(jm.estimate, sde, european(lambda x: x[1]), tol=0.01 * variance**0.5)


CASES = {
    "stationary mean, of 1 and of 10 double wells": _wells,
    "mean time of escape, over a low barrier and a high one": _escape,
    "3 and 30 queues between walls": _queues,
    "10 and 100 doses": _doses,
    "spikes in a time of 5 and of 50": _neuron,
    "heat equation on 10 and 100 nodes": partial(_field, 0.0),
    "Allen-Cahn on 10 and 100 nodes": partial(_field, 4.0),
    "2 and 20 complex oscillators": _oscillators,
    "gene expression, 1e5 and 1e6 reactions": _gene,
}


def sizes(quick: bool) -> None:
    def timed(solve):
        found = solve(key=KEY)
        assert found.converged
        return np.ravel(found.value)[0].real, seconds(partial(solve, key=jax.random.key(1)))

    cases = list(CASES.items())[3:4] if quick else CASES.items()
    rows = ([name, *timed(make(1)), *timed(make(10))] for name, make in cases)
    header = ["problem", "value", "seconds", "value, ten times the size", "seconds"]
    common.table("From the call to the answer, warm", header, rows)


@kernel
def _gillespie(rng, paths, transcription, translation, t1):
    """Gillespie's direct method. It gives the number of reactions on all paths."""
    fired = 0
    for _ in range(paths):
        t, messengers, proteins = 0.0, 0, 0
        while True:
            lost = transcription + 3.0 * messengers
            made = lost + translation * messengers
            t += rng.standard_exponential() / (made + proteins)
            if t > t1:
                break
            pick, fired = rng.random() * (made + proteins), fired + 1
            if pick < lost:
                messengers += 1 if pick < transcription else -1
            else:
                proteins += 1 if pick < made else -1
    return fired


def gillespie(quick: bool) -> None:
    """The loop is timed on 200 paths, and its time is scaled to those that our true error takes."""
    (_, mean, variance), paths = gene(2000, 500, 2), 2 if quick else 200 // CORES
    loop = lambda n: _gillespie(generator(n), paths, 2000.0, 500.0, 2.0)
    fired = np.mean(on_all_cores(loop)) / paths
    each = seconds(partial(on_all_cores, loop)) / (paths * CORES)
    solve = lambda n: _gene(10)(key=jax.random.key(n)).value
    errors = [solve(n) - mean for n in range(1 if quick else 16)]
    ours, error = seconds(partial(solve, 0)), math.sqrt(np.mean(np.square(errors)))
    theirs = each * variance / error**2
    header = ["reactions on a path", "our RMSE / spread", "seconds", "Numba, seconds", "gain"]
    row = fired, error / variance**0.5, ours, theirs, theirs / ours
    common.table("The mean number of proteins, at equal error", header, [row])

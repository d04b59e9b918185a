"""The flow through a square of rock with a random permeability, by SciPy on a Dask cluster."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from distributed import Client
from scipy.sparse import diags
from scipy.sparse.linalg import spsolve

import jaxmlmc as jm

WAVES = np.arange(1, 4)


def flow(weights, cells):
    """Finite volumes for div(k grad p) = 0, with p = 1 on the left side and 0 on the right."""
    waves = np.cos(np.pi * WAVES[:, None] * (np.arange(cells) + 0.5) / cells) / WAVES[:, None]
    k = np.exp((weights[0] @ waves)[:, None] + weights[1] @ waves)
    across, along = 2 / (1 / k[1:] + 1 / k[:-1]), 2 / (1 / k[:, 1:] + 1 / k[:, :-1])
    faces = np.vstack([2 * k[:1], across, 2 * k[-1:]])
    sides = np.pad(along, [(0, 0), (1, 1)])
    total = faces[1:] + faces[:-1] + sides[:, 1:] + sides[:, :-1]
    bands = [total.ravel(), *[-across.ravel()] * 2, *[-sides[:, 1:].ravel()[:-1]] * 2]
    inflow = np.pad(faces[0], (0, cells**2 - cells))
    return (
        faces[-1] @ spsolve(diags(bands, [0, cells, -cells, 1, -1], format="csc"), inflow)[-cells:]
    )


def solver(rng, level, n):
    rocks = 0.5 * rng.standard_normal((n, 2, len(WAVES)))
    flows = lambda cells: np.array([flow(rock, cells) for rock in rocks])
    return flows(8 * 2**level), flows(4 * 2**level) if level else None


def truth():
    """This k is a product f(x) g(y), so the flow is the mean of g over the mean of 1 / f."""
    nodes, chances = np.polynomial.hermite_e.hermegauss(9)
    grid = lambda values: np.stack(np.meshgrid(*[values] * len(WAVES)), -1).reshape(-1, len(WAVES))
    waves = np.cos(np.pi * WAVES[:, None] * (np.arange(200) + 0.5) / 200) / WAVES[:, None]
    means = np.exp(0.5 * grid(nodes) @ waves).mean(axis=1)
    chances = grid(chances / chances.sum()).prod(axis=1)
    return (chances @ means) * (chances @ (1 / means))


if __name__ == "__main__":  # workers import this script, so keep its work below this line
    sampler = jm.samplers.external(solver, lambda level: 3**level, weak_order=2)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        result = jm.estimate(sampler, key=jax.random.key(0), tol=0.002, executor=client)
    print(f"mean flow {result.value:.3f}; the truth is {truth():.3f}")
    result.plot()
    plt.savefig("13_elliptic_pde.png", dpi=150)

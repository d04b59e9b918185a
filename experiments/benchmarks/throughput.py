"""Fine steps a second on level 6, each with its coarse partner."""

import ctypes
import functools
import platform
import subprocess
import tempfile
from pathlib import Path

import common
import jax
import numba_peers
import numpy as np
import peers
from timing import CORES, on_all_cores, rates

import jaxmlmc as jm
from jaxmlmc.drivers.execution import execute
from jaxmlmc.problems import PROBLEMS
from jaxmlmc.statistics.moments import Moments

STEPS, X64, ALONE = 64, "jaxmlmc, x64", "jaxmlmc, level 6 alone"


def cpp() -> dict:
    """The entry for limit.cpp, if there is a compiler that builds it."""
    flags = "-O3 -march=native -ffast-math -fopenmp-simd -shared -fPIC"
    flags += " -mprefer-vector-width=512" * (platform.machine() == "x86_64")
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder) / "limit.so", Path(__file__).with_name("limit.cpp")
        try:
            subprocess.run(["c++", *flags.split(), source, "-o", library, "-lm"], check=True)
        except (OSError, subprocess.CalledProcessError):
            return {}
        function = ctypes.CDLL(str(library)).corrections
    function.restype = ctypes.c_double
    return {"C++": (function, 2**22)}


def run(quick: bool) -> None:
    means = {}

    def ours(name: str, paths: int, label: str = "jaxmlmc"):
        # `diagnose` is the public way to a fixed amount of work. It runs levels 0 to 5 too.
        sampler = jm.samplers.uniform(PROBLEMS[name].sde, PROBLEMS[name].payoff)

        def work() -> float:
            with jax.enable_x64(label == X64):
                levels = jm.diagnose(sampler, key=jax.random.key(0), levels=6, samples=paths).levels
            means[name, label] = levels.mean[6]
            return levels.samples @ levels.cost

        return work

    def alone(name: str, paths: int):
        """Just the peers' work, on the threads that `estimate` uses."""
        sampler = jm.samplers.uniform(PROBLEMS[name].sde, PROBLEMS[name].payoff)
        size = sampler.traits().batching.size()

        def work() -> float:
            wanted = [range(0)] * 6 + [range(CORES * paths // size)]
            parts = (part for _, part in execute(sampler, size, np.uint32([0, 6]), wanted, None))
            moments = functools.reduce(Moments.merge, parts)
            means[name, ALONE] = moments.mean[0, 0]
            return moments.cost

        return work

    def peer(name: str, label: str, function, paths: int):
        def work() -> float:
            totals = on_all_cores(lambda seed: float(function(seed, paths, STEPS)))
            means[name, label] = np.mean(totals) / paths
            return CORES * paths * STEPS

        return work

    numba = lambda kernel: lambda seed, *sizes: kernel(numba_peers.generator(seed), *sizes)[0]
    scale = 16 if quick else 1
    work = {
        "call": (
            2**21,
            {
                **cpp(),
                "Numba": (numba(numba_peers.call), 2**20),
                "NumPy": (peers.with_numpy, 2**18),
                "JAX, vmap and split": (peers.with_vmap, 2**16),
                "diffrax, Brownian tree": (peers.with_diffrax, 2**12),
            },
        ),
        "basket-barrier": (2**18, {"Numba": (numba(numba_peers.basket_barrier), 2**17)}),
        "heston": (2**20, {"Numba": (numba(numba_peers.heston), 2**19)}),
    }

    def rows():
        for name, (paths, others) in list(work.items())[: 1 if quick else None]:
            own = {label: ours(name, paths // scale, label) for label in ("jaxmlmc", X64)}
            if name == "call":
                own[ALONE] = alone(name, paths // scale)
            contenders = {
                label: peer(name, label, f, n // scale) for label, (f, n) in others.items()
            }
            found = rates(own | contenders, 1 if quick else 5)
            for label, rate in found.items():
                yield name, label, rate / 1e6, found["jaxmlmc"] / rate, float(means[name, label])

    header = ["problem", "code", "million steps/s", "jaxmlmc is faster by", "mean correction"]
    common.table("Throughput", header, rows())


def jumps(quick: bool) -> None:
    """A call under Merton's model beside the same without jumps. A step to a jump counts as one."""
    call = PROBLEMS["call"]

    def steps(sde: jm.SDE, first: int):
        sampler, paths = jm.samplers.uniform(sde, call.payoff, steps=first), 2**23 // first

        def work() -> float:
            levels = jm.diagnose(sampler, key=jax.random.key(0), levels=2, samples=paths).levels
            return levels.samples @ levels.cost

        return work

    def rows():
        for first in (64,) if quick else (1, 16, 256):
            each = {n: jm.models.merton(100, 0.05, 0.2, n, -0.1, 0.15, 1) for n in (1, 10)}
            work = {n: steps(sde, first) for n, sde in ({0: call.sde} | each).items()}
            found = rates(work, 1 if quick else 3)
            yield (
                f"{first} to {4 * first}",
                found[0] / 1e6,
                found[1] / found[0],
                found[10] / found[0],
            )

    header = ["steps in a path", "gbm, million steps/s", "1 jump a year / gbm", "10 a year / gbm"]
    common.table("Jumps", header, rows())

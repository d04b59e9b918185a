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
from jaxmlmc.problems import PROBLEMS
from jaxmlmc.runtime.execution import execute
from jaxmlmc.statistics.moments import Moments

STEPS = 64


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
    return {"C++": (peer(function), 2**22)}


# Each contender takes the problem's sampler and a number of paths. It gives its steps, and the mean
# correction on level 6.


def diagnosed(sampler, paths: int, x64: bool = False) -> tuple[float, float]:
    """The public way to a fixed amount of work. It runs levels 0 to 5 too."""
    with jax.enable_x64(x64):
        levels = jm.diagnose(sampler, key=jax.random.key(0), levels=6, samples=paths).levels
    return levels.samples @ levels.cost, levels.mean[6]


def alone(sampler, paths: int) -> tuple[float, float]:
    """Just the peers' work, on the threads that `estimate` uses."""
    size = sampler.traits().batching.size()
    wanted = [range(0)] * 6 + [range(CORES * paths // size)]
    parts = (part for _, part in execute(sampler, size, np.uint32([0, 6]), wanted, None))
    moments = functools.reduce(Moments.merge, parts)
    return moments.cost, moments.mean[0, 0]


def peer(function):
    def contender(_, paths: int) -> tuple[float, float]:
        totals = on_all_cores(lambda seed: float(function(seed, paths, STEPS)))
        return CORES * paths * STEPS, np.mean(totals) / paths

    return contender


def numba(kernel):
    return peer(lambda seed, *sizes: kernel(numba_peers.generator(seed), *sizes)[0])


def ours(paths: int) -> dict:
    x64 = functools.partial(diagnosed, x64=True)
    return {"jaxmlmc": (diagnosed, paths), "jaxmlmc, x64": (x64, paths)}


def run(quick: bool) -> None:
    contenders = {
        "call": {
            **ours(2**21),
            "jaxmlmc, level 6 alone": (alone, 2**21),
            **cpp(),
            "Numba": (numba(numba_peers.call), 2**20),
            "NumPy": (peer(peers.with_numpy), 2**18),
            "JAX, vmap and split": (peer(peers.with_vmap), 2**16),
            "diffrax, Brownian tree": (peer(peers.with_diffrax), 2**12),
        },
        "basket-barrier": {**ours(2**18), "Numba": (numba(numba_peers.basket_barrier), 2**17)},
        "heston": {**ours(2**20), "Numba": (numba(numba_peers.heston), 2**19)},
    }

    def rows(name: str):
        sampler, means = jm.samplers.uniform(PROBLEMS[name].sde, PROBLEMS[name].payoff), {}

        def work(label: str) -> float:
            contender, paths = contenders[name][label]
            steps, means[label] = contender(sampler, paths // 16 if quick else paths)
            return steps

        each = {label: functools.partial(work, label) for label in contenders[name]}
        found = rates(each, 1 if quick else 5)
        for label, rate in found.items():
            yield name, label, rate / 1e6, found["jaxmlmc"] / rate, float(means[label])

    names = ["call"] if quick else contenders
    header = ["problem", "code", "million steps/s", "jaxmlmc is faster by", "mean correction"]
    common.table("Throughput", header, (row for name in names for row in rows(name)))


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

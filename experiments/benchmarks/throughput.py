"""Fine steps a second on level 6, each with its coarse partner."""

import ctypes
import functools
import platform
import subprocess
import tempfile
from pathlib import Path

import common
import jax
import jax.numpy as jnp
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


def _stepping(sde: jm.SDE, payoff: jm.payoffs.Payoff, first: int, steps: int = 2**23):
    """Work on three levels, from so many steps on. It returns the steps of all its paths."""
    sampler, paths = jm.samplers.uniform(sde, payoff, steps=first), steps // first

    def work() -> float:
        levels = jm.diagnose(sampler, key=jax.random.key(0), levels=2, samples=paths).levels
        return levels.samples @ levels.cost

    return work


def jumps(quick: bool) -> None:
    """A call under Merton's model beside the same without jumps. A step to a jump counts as one."""
    call = PROBLEMS["call"]

    def rows():
        for first in (64,) if quick else (1, 16, 256):
            each = {n: jm.models.merton(100, 0.05, 0.2, n, -0.1, 0.15, 1) for n in (1, 10)}
            each[0] = call.sde
            work = {n: _stepping(sde, call.payoff, first) for n, sde in each.items()}
            found = rates(work, 1 if quick else 3)
            shares = (found[n] / found[0] for n in (1, 10))
            yield f"{first} to {4 * first}", found[0] / 1e6, *shares

    header = ["steps in a path", "gbm, million steps/s", "1 jump a year / gbm", "10 a year / gbm"]
    common.table("Jumps", header, rows())


def walls(quick: bool) -> None:
    """Two barriers beside one; and an exit that comes early beside one that comes late."""
    common.expect_kurtosis()
    asset, call = PROBLEMS["call"].sde, lambda s: jnp.maximum(s - 100, 0)
    one, two = (jm.payoffs.barrier(call, lower=85, upper=upper) for upper in (None, 130))
    leaving = lambda **sides: jm.payoffs.stopped(lambda t, x: t, lower=-1, **sides)

    def exits(drift: float, sigma: float, payoff: jm.payoffs.Payoff) -> list[tuple]:
        """The mean time is 1, so batches end early on the long horizon but not on the short."""
        long, short = (jm.models.abm(0, drift, sigma, t1) for t1 in (20, 1))
        return [(long, payoff, 256, 2**28), (short, payoff, 256)]

    pairs = {
        "two barriers / one, 1 to 4 steps": [(asset, two, 1), (asset, one, 1)],
        "two barriers / one, 16 to 64 steps": [(asset, two, 16), (asset, one, 16)],
        "exit from an interval, t1 = 20 / t1 = 1": exits(0, 1, leaving(upper=1)),
        "exit with a drift, t1 = 20 / t1 = 1": exits(-1, 0.7, leaving()),
    }

    def rows():
        for name, pair in [*pairs.items()][: 1 if quick else None]:
            found = rates(dict(enumerate(_stepping(*each) for each in pair)), 1 if quick else 3)
            yield name, found[0] / 1e6, found[1] / 1e6, found[0] / found[1]

    common.table("Walls", ["problems", "million steps/s", "the second", "ratio"], rows())

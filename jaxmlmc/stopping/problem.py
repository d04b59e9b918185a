"""A problem of optimal stopping, made from the user's arguments."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.types import ArrayLike, Function
from jaxmlmc._tracing.calls import of_floats
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.equations.mesh import SAME, Listed, mesh_through
from jaxmlmc.equations.sde import SDE
from jaxmlmc.paths.problem import traced_equation, traced_problem
from jaxmlmc.payoffs.european import european
from jaxmlmc.payoffs.exercised import traced_reward
from jaxmlmc.payoffs.observed import observed
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.samplers.auto import by_pilot, by_structure, on_trial
from jaxmlmc.samplers.uniform import Uniform, uniform
from jaxmlmc.stopping.chain import SPLITS, Chain

# Tables of dates are padded to one of these lengths, so that other dates compile nothing.
CAPACITIES = 64, 512, 4096
MAX_DATES = CAPACITIES[-1]
_LEVELS = 4  # that a run begins with


class Problem(NamedTuple):
    reward: Traced  # of the user's time, and the state as a vector
    plain: Uniform  # of the last reward, twice: it tells the safeguards of the paths
    chain: Chain
    times: np.ndarray  # of the chain's points, as the user counts them
    may_stop: np.ndarray  # at each
    halvings: int  # of each gap between those, from which on the steps are stable

    @property
    def moves(self) -> int:
        return len(self.times) - 1

    def steps(self, level: int) -> int:
        """The steps of one path, if those of level 0 are halved so many times."""
        return self.moves * (1 if self.chain.is_exact else 2 ** (self.halvings + level))


def padded(array: np.ndarray) -> np.ndarray:
    """A table with a row for each point of a chain, and its last row repeated to fill it."""
    rows = 1 + next(size for size in CAPACITIES if size >= len(array) - 1)
    return array[np.minimum(np.arange(rows), len(array) - 1)]


def checked_problem(sde: SDE, reward: Function, times: ArrayLike) -> Problem:
    """Check and trace the arguments that `exercise` describes."""
    sde = traced_equation(sde)
    reward = traced_reward(checks.function("reward", reward), sde)
    if checks.is_traced(sde, reward, times) or checks.is_under_jit():
        raise TypeError(
            "exercise loops on the host, so it cannot run under jit, vmap or grad. Find the policy "
            "first, and use payoffs.exercised there."
        )
    dates = np.unique(checks.floats("times", times, 1))
    if len(dates) > MAX_DATES:
        raise ValueError(f"times may hold at most {MAX_DATES:,} dates, got {len(dates):,}")
    if not sde.elapsed("times", dates).max() > 0:
        raise ValueError(f"times must hold a date after t0, got {dates}")

    last = of_floats(lambda xs: jnp.full(2, reward(dates[-1], xs[0])), (1, *sde.x0.shape))
    sde, payoff = traced_problem(sde, observed(last, dates[-1]))
    scheme, longest = _steps(sde, payoff)
    plain = uniform(sde, payoff, scheme=scheme, mesh=dates)
    assert isinstance(plain, Uniform)
    chain, times, may_stop = _chain(plain, dates)
    halvings = math.ceil(math.log2(max(1, np.diff(times).max() / longest * (1 - SAME))))
    if halvings + _LEVELS > len(SPLITS):
        raise ValueError(
            f"the SDE needs {2**halvings:,} steps between two dates to be stable, and exercise "
            f"can begin with at most {SPLITS[-_LEVELS]:,}. Give it breaks in between."
        )
    return Problem(reward, plain.replace(first=halvings), chain, times, may_stop, halvings)


def _steps(sde: SDE, payoff: TracedPayoff) -> tuple[str, float]:
    """The scheme that `auto` would take, and the longest step that it would begin with."""
    suggested, needs_pilot = by_structure(sde, payoff)
    choices = {"sampler": "uniform", "scheme": suggested["scheme"], "mesh": "dates"}
    if not needs_pilot:
        return choices["scheme"], np.inf
    found = by_pilot(tried := on_trial(sde, payoff, choices), choices)
    return found["scheme"], np.diff(tried.chosen.paths.mesh.points()).max() / found["split"]


def _chain(plain: Uniform, dates: np.ndarray) -> tuple[Chain, np.ndarray, np.ndarray]:
    """The chain through these dates and the breaks, its times, and which of them are dates."""
    sde = plain.paths.sde
    elapsed = sde.elapsed("times", dates)
    breaks = None if sde.breaks is None else np.minimum(sde.breaks, elapsed[-1])
    mesh = mesh_through(elapsed[-1], 1, elapsed, breaks)
    if mesh.steps > MAX_DATES:
        raise ValueError(f"dates and breaks may be at most {MAX_DATES:,}, got {mesh.steps:,}")
    places, points = np.rint(mesh.place(elapsed)).astype(int), mesh.points()
    times = sde.on_its_clock().t0 + points
    times[places] = dates
    nothing = traced_problem(sde, european(lambda x: 0.0))[1]
    paths = plain.paths.replace(payoff=nothing, mesh=None)
    chain = Chain(paths, Listed(1, padded(points)), plain.paths.is_exact())
    return chain, times, np.isin(np.arange(len(times)), places)

"""A problem of optimal stopping, made from the user's arguments."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.types import ArrayLike, Function
from jaxmlmc._tracing.calls import of_floats
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.equations.mesh import Listed, mesh_through
from jaxmlmc.equations.sde import SDE
from jaxmlmc.paths.problem import traced_equation, traced_problem
from jaxmlmc.payoffs.european import european
from jaxmlmc.payoffs.exercised import traced_reward
from jaxmlmc.payoffs.observed import observed
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.auto import by_pilot, by_structure, on_trial
from jaxmlmc.samplers.uniform import Uniform
from jaxmlmc.stopping.chain import Chain

# Tables of dates are padded to one of these lengths, so that other dates compile nothing.
CAPACITIES = 64, 512, 4096
MAX_DATES = CAPACITIES[-1]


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

    def on_even_dates(self, count: int) -> "Problem":
        """The same problem, with exercise at the start and on so many further dates."""
        sde = self.plain.paths.sde
        given = sde.on_its_clock()
        chain, times, may_stop = _chain(self.plain, np.linspace(given.t0, given.t1, count + 1))
        return self._replace(chain=chain, times=times, may_stop=may_stop)


def padded(array: np.ndarray) -> np.ndarray:
    """A table with a row for each point of a chain, and its last row repeated to fill it."""
    rows = 1 + next(size for size in CAPACITIES if size >= len(array) - 1)
    return array[np.minimum(np.arange(rows), len(array) - 1)]


def checked_problem(sde: SDE, reward: Function, times: ArrayLike) -> Problem:
    """With no `times`, it has the dates of the first level."""
    sde = traced_equation(sde)
    reward = traced_reward(checks.function("reward", reward), sde)
    if checks.is_traced(sde, reward, times) or checks.is_under_jit():
        raise TypeError(
            "exercise loops on the host, so it cannot run under jit, vmap or grad. Find the policy "
            "first, and use payoffs.exercised there."
        )
    given = sde.on_its_clock()
    if times is None:
        times = np.linspace(given.t0, given.t1, POLICY.stopping.first_dates + 1)
    dates = np.unique(checks.floats("times", times, 1))
    if len(dates) > MAX_DATES:
        raise ValueError(f"times may hold at most {MAX_DATES:,} dates, got {len(dates):,}")
    if not sde.elapsed("times", dates).max() > 0:
        raise ValueError(f"times must hold a date after t0, got {dates}")

    last = lambda xs: jnp.full(2, reward(dates[-1], xs[-1]))
    payoff = observed(of_floats(last, (len(dates), *sde.x0.shape)), dates)
    sde, payoff = traced_problem(sde, payoff)
    # A move starts from any state, which neither conditioning nor a table of averages allows.
    suggested, needs_pilot = by_structure(sde, payoff)
    choices = {"sampler": "uniform", "scheme": suggested["scheme"], "mesh": "dates"}
    if needs_pilot:
        choices = by_pilot(on_trial(sde, payoff, choices), choices)
    halvings = choices.get("split", 1).bit_length() - 1
    plain = on_trial(sde, payoff, choices).chosen.replace(first=halvings)
    assert isinstance(plain, Uniform)
    return Problem(reward, plain, *_chain(plain, dates), halvings)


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
    nothing = european(lambda x: 0.0).traced(sde)
    paths = plain.paths.replace(payoff=nothing, mesh=None)
    chain = Chain(paths, Listed(1, padded(points)), plain.paths.is_exact())
    return chain, times, np.isin(np.arange(len(times)), places)

"""The scan of a whole problem."""

import functools

import numpy as np

from jaxmlmc.payoffs.boundaries import Bounded
from jaxmlmc.payoffs.observed import Observed
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.payoffs.stopped import Stopped
from jaxmlmc.samplers.protocol import Missed
from jaxmlmc.samplers.scan import coefficients, contracts
from jaxmlmc.samplers.scan.grid import BLOCKS, UNSEEN, Grid, Mesh, Slopes, mesh_of
from jaxmlmc.sde import SDE
from jaxmlmc.support.checks import Call
from jaxmlmc.support.compiling import unseen
from jaxmlmc.support.jaxprs import can_jump, reads_first


def _reads_time(call: Call) -> bool:
    return reads_first(call.function, *call.shapes)


class Scan:
    """A function whose jaxpr ignores t is never evaluated."""

    def __init__(self, sde: SDE, payoff: Payoff, steps: int, signature: str) -> None:
        sde, payoff = unseen((sde, payoff))
        self.has_coefficients = any(map(_reads_time, sde.calls()))
        self.has_boundaries = isinstance(payoff, Bounded) and payoff.moves
        self.dates = (
            np.asarray(payoff.times, float) if isinstance(payoff, Observed) else np.zeros(0)
        )
        first_look = self.dates[self.dates > 0].min(initial=float(sde.t1))
        self.grid = Grid(sde, payoff, steps, first_look, signature)

    @functools.cached_property
    def _early_date(self) -> float:
        payoff = self.grid.payoff
        g = payoff.calls(self.grid.sde)[0] if isinstance(payoff, Stopped) else None
        return contracts.early_date(self.grid) if g and can_jump(g) and _reads_time(g) else np.inf

    def missed(self, mesh: Mesh, *, exit_value: bool = True) -> Missed:
        """The sum over everything that depends on time."""
        spread, size = coefficients.missed(self.grid, mesh) if self.has_coefficients else Missed()
        if len(self.dates):
            spread += contracts.crowding(self.dates, mesh, self.grid.t1)
        if self.has_boundaries:
            size += contracts.missed_of_boundaries(self.grid, mesh)
        if exit_value and mesh(np.zeros(1))[1][0] > self._early_date:
            spread = np.inf
        return Missed(spread, size)

    def directions(self) -> int:
        """In how many directions of the parameters it is worth looking."""
        return int(np.clip(256 // self.grid.width, 4, 64)) if self.has_coefficients else 16

    def missed_by_slopes(self, mesh: Mesh, slopes: Slopes, directions: int) -> np.ndarray:
        """For each direction in the parameters, a bound on the share of its effect that is lost."""
        shares = np.zeros(directions)
        if self.has_coefficients:
            shares += coefficients.missed_by_slopes(self.grid, mesh, slopes)
        if self.has_boundaries:
            shares += contracts.missed_by_slopes(self.grid, mesh, slopes)
        return np.where(shares > UNSEEN, np.inf, 2 * shares)

    def graded(self, times: np.ndarray, share: float, most: int) -> np.ndarray:
        """The mesh, halved where a step misses more than `share` of the coefficients.

        It stops short of more than `most` steps.
        """
        while self.has_coefficients:
            lost = np.append(0, coefficients.missed_in_blocks(self.grid, mesh_of(times)).cumsum())
            places = np.minimum(times / self.grid.t1 * BLOCKS, BLOCKS)
            each = lost[np.ceil(places[1:]).astype(int)] - lost[places[:-1].astype(int)]
            middles = ((times[:-1] + times[1:]) / 2)[each > share]
            if not 0 < len(middles) <= most + 1 - len(times):
                break
            times = np.sort(np.append(times, middles))
        return times

"""The scan of a whole problem."""

import functools

import numpy as np

from jaxmlmc.payoffs.boundaries import Bounded
from jaxmlmc.payoffs.observed import Observed
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.payoffs.stopped import Stopped
from jaxmlmc.samplers.review import Missed
from jaxmlmc.samplers.scan import coefficients, contracts
from jaxmlmc.samplers.scan.grid import BLOCKS, UNSEEN, Grid, Slopes, Steps, mesh_of
from jaxmlmc.sde import SDE
from jaxmlmc.tracing.calls import structure_of


class Scan:
    """A function whose jaxpr ignores t is never evaluated."""

    def __init__(self, sde: SDE, payoff: Payoff, steps: int) -> None:
        self.has_coefficients = any(structure_of(f).reads(0) for f in (sde.drift, sde.diffusion))
        self.has_boundaries = isinstance(payoff, Bounded) and payoff.moves
        self.dates = (
            np.asarray(payoff.times, float) if isinstance(payoff, Observed) else np.zeros(0)
        )
        first_look = self.dates[self.dates > 0].min(initial=float(sde.t1))
        self.grid = Grid(sde, payoff, steps, first_look)

    @functools.cached_property
    def _early_date(self) -> float:
        payoff = self.grid.payoff
        g = structure_of(payoff.g) if isinstance(payoff, Stopped) else None
        return contracts.early_date(self.grid) if g and g.can_jump and g.reads(0) else np.inf

    def missed(self, mesh: Steps, *, exit_value: bool = True) -> Missed:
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

    def missed_by_slopes(self, mesh: Steps, slopes: Slopes) -> np.ndarray:
        """For each direction in the parameters, a bound on the share of its effect that is lost."""
        shares = np.zeros(())
        if self.has_coefficients:
            shares = shares + coefficients.missed_by_slopes(self.grid, mesh, slopes)
        if self.has_boundaries:
            shares = shares + contracts.missed_by_slopes(self.grid, mesh, slopes)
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

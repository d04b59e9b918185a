"""The scan of a whole problem."""

import functools

import numpy as np

from jaxmlmc.payoffs.boundaries import Bounded
from jaxmlmc.payoffs.fold import Fold
from jaxmlmc.payoffs.observed import Observed
from jaxmlmc.payoffs.stopped import Stopped
from jaxmlmc.samplers.protocol import Missed
from jaxmlmc.samplers.scan import coefficients, contracts
from jaxmlmc.samplers.scan.grid import BLOCKS, UNSEEN, Grid, Slopes, Steps, mesh_of
from jaxmlmc.sde import SDE
from jaxmlmc.steps.linear import is_autonomous
from jaxmlmc.tracing.calls import structure_of


class Scan:
    """A function whose jaxpr ignores t is never scanned."""

    def __init__(self, sde: SDE, payoff: Fold, steps: int) -> None:
        parts = payoff.parts()
        self.has_coefficients = not is_autonomous(sde)
        bounded = {n: part for n, part in enumerate(parts) if isinstance(part, Bounded)}
        self.moving = [n for n, part in bounded.items() if part.moves]
        varies = structure_of(sde.diffusion).reads(1)
        self.local = [n for n, part in bounded.items() if varies or part.underlying is not None]
        dated = [part for part in parts if isinstance(part, Observed)]
        self.dates = [np.asarray(part.times, float) for part in dated if part.mesh_points() is None]
        looks = np.concatenate([[sde.t1], *(part.times for part in dated)])
        self.grid = Grid(sde, parts, steps, looks[looks > 0].min())

    @functools.cached_property
    def early_date(self) -> float:
        exits = {
            n: structure_of(x.g) for n, x in enumerate(self.grid.parts) if isinstance(x, Stopped)
        }
        dates = (
            contracts.early_date(self.grid, n)
            for n, g in exits.items()
            if g.can_jump and g.reads(0)
        )
        return min(dates, default=np.inf)

    def missed(self, mesh: Steps, *, exits: bool = True) -> Missed:
        """The sum over everything that depends on time, for the worst part of a book."""
        grid = self.grid
        spread, size = coefficients.missed(grid, mesh) if self.has_coefficients else Missed()
        spread += max((contracts.crowding(dates, mesh, grid.t1) for dates in self.dates), default=0)
        size += max((contracts.missed_of_boundaries(grid, n, mesh) for n in self.moving), default=0)
        return Missed(spread + (self._early_exits(mesh) if exits else 0), size)

    def _early_exits(self, mesh: Steps) -> float:
        if (first_step := mesh(np.zeros(1))[1][0]) > self.early_date:
            return np.inf
        shares = (contracts.missed_of_the_start(self.grid, n, first_step) for n in self.local)
        return max(shares, default=0)

    def directions(self) -> int:
        """In how many directions of the parameters it is worth looking."""
        return int(np.clip(256 // self.grid.width, 4, 64)) if self.has_coefficients else 16

    def missed_by_slopes(self, mesh: Steps, slopes: Slopes) -> np.ndarray:
        """For each direction in the parameters, a bound on the share of its effect that is lost."""
        shares = np.zeros(())
        if self.has_coefficients:
            shares = shares + coefficients.missed_by_slopes(self.grid, mesh, slopes)
        for part in self.moving:
            shares = shares + contracts.missed_by_slopes(self.grid, part, mesh, slopes)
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

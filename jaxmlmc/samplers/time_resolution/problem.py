"""What a mesh misses of a whole problem: the sum of its parts' shares."""

import functools
import math

import numpy as np

from jaxmlmc._tracing.calls import structure_of
from jaxmlmc.equations.sde import SDE
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.protocol import Missed
from jaxmlmc.samplers.time_resolution import coefficients, contracts
from jaxmlmc.samplers.time_resolution.grid import BLOCKS, UNSEEN, Grid, Slopes, Steps, mesh_of


class TimeResolution:
    """What meshes miss of one problem. A function whose trace ignores t is never read."""

    def __init__(self, sde: SDE, payoff: TracedPayoff, steps: int) -> None:
        parts, self.has_coefficients = payoff.parts(), not sde.is_autonomous
        self.moving = [n for n, x in enumerate(parts) if any(side.moves for side in x.barriers())]
        varies = structure_of(sde.diffusion).reads(1)
        self.local = [
            n for n, x in enumerate(parts) if x.barriers() and (varies or x.underlying is not None)
        ]
        dated = [traits for part in parts if (traits := part.traits()).dates is not None]
        self.dates = [np.asarray(traits.dates, float) for traits in dated if traits.interpolates]
        looks = np.concatenate([[sde.t1], *(traits.dates for traits in dated)])
        self.grid = Grid(sde, parts, steps, looks[looks > 0].min())

    @functools.cached_property
    def early_date(self) -> float:
        """The first date at which the value of an exit may jump, or infinity."""
        values = enumerate(part.traits().exit_value for part in self.grid.parts)
        traces = ((n, structure_of(g)) for n, g in values if g is not None)
        dates = (contracts.early_date(self.grid, n) for n, g in traces if g.can_jump and g.reads(0))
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
        policy = POLICY.time_resolution
        return (
            int(np.clip(math.prod(policy.directions) // self.grid.width, *policy.directions))
            if self.has_coefficients
            else policy.boundary_directions
        )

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

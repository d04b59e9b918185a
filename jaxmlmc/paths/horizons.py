"""Paths whose horizon grows with the level, so that the coarse one has the shorter."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxmlmc._support.loops import choose
from jaxmlmc._support.types import Scalar
from jaxmlmc.equations.mesh import Times
from jaxmlmc.noise.sources import Draws
from jaxmlmc.paths.steps import Path, PathState


class EndingSooner(Path):
    """The coarse path's payoff is told of half the horizon, and takes no notice of the rest."""

    def start(self, once: Draws, is_coarse: bool = False) -> PathState:
        sde = self.paths.sde
        own = sde.replace(t1=sde.t1 / 2) if is_coarse else sde
        return Path(self.paths.replace(sde=own)).start(once)


@dataclass(frozen=True)
class StartingLater(Path):
    """The coarse path waits at its start for some time, and then follows the same noise.

    So both end together, and agree there as far as they have forgotten their starts: Glynn and
    Rhee, *Exact estimation for Markov chain equilibrium expectations*.
    """

    delay: Scalar  # a point of the mesh

    def start(self, once: Draws, is_coarse: bool = False) -> PathState:
        first = super().start(once)
        return first._replace(extra=first._replace(folds=()) if is_coarse else None)

    def arrived(self, state: PathState, times: Times, pieces: int) -> PathState:
        state = super().arrived(state, times, pieces)
        if state.extra is None:
            return state
        waits = jnp.asarray((times(0) + times(pieces)) / 2 < self.delay)
        return choose(waits, state.extra._replace(folds=state.folds, extra=state.extra), state)

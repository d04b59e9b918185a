"""The SDE as a Markov chain, which moves any batch of states from one date to the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._support.tree import Node
from jaxmlmc._support.types import Index, Scalar, Words
from jaxmlmc.equations.mesh import Listed
from jaxmlmc.noise.keys import fold
from jaxmlmc.noise.quasirandom import Quasirandom
from jaxmlmc.noise.sobol import Points
from jaxmlmc.noise.sources import Inflated, Pseudorandom, Request, StartingFrom
from jaxmlmc.paths import loop
from jaxmlmc.paths.problem import Paths
from jaxmlmc.paths.steps import Path

SPLITS = [2**n for n in range(17)]  # the steps that a move may take


class Branches(NamedTuple):
    """The noise by which each state moves in several ways: one scramble of Sobol's points for each.

    Moves on the same branches are coupled, whatever their steps.
    """

    key: Words
    each: int = 1  # how many each state has, a power of two
    lot: Index = 0  # Further lots go on with the same sequences.
    inflation: Scalar = 1.0  # a factor on the Brownian increments


class Chain(Node):
    """Arrays of states have the paths on their last axis."""

    paths: Paths  # of which only the SDE and the scheme count
    mesh: Listed  # the dates and the breaks. It may be padded beyond the last date.
    is_exact: bool

    def starts(self, key: Words, size: int) -> Array:
        sde = self.paths.sde
        if sde.start is None:
            return jnp.broadcast_to(jnp.asarray(sde.x0, float)[..., None], (*sde.x0.shape, size))
        wanted = {"start key": Request((2,), once=True, bits=True)}
        return jax.vmap(sde.start, -1, -1)(Pseudorandom(key, wanted, size).start()[1]["start key"])

    def moved(self, n: Index, states: Array, branches: Branches, halvings: Index) -> Array:
        """The states at date n + 1, with each one's branches together, after 2^halvings steps."""
        mesh = Listed(1, lax.dynamic_slice_in_dim(jnp.asarray(self.mesh.times, float), n, 2))
        paths = self.paths.replace(sde=self.paths.sde.replace(start=None), mesh=mesh)
        key, each, lot, inflation = branches
        size, halvings = states.shape[-1] * each, 0 if self.is_exact else jnp.asarray(halvings)
        filler = Pseudorandom(fold(key, lot), paths.requests(), size)
        points = Points(key, lot, each, states.shape[-1], 0)
        source = Inflated(Quasirandom.build(filler, points, SPLITS, halvings), inflation)
        starting = StartingFrom(source, jnp.repeat(states, each, axis=-1))
        batch = loop.Batch(size, 1 if self.is_exact else jnp.asarray(np.array(SPLITS))[halvings])
        return loop.walk(Path(paths), starting, batch).pair.fine[0].x

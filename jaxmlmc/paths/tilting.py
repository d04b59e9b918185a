"""Importance sampling: Brownian motions that drift, weighted by Girsanov's theorem.

Each path takes one of several drifts, and is weighted against their mixture. So an event with two
sides has a drift for each, and no path has a weight above one over the share of the zero drift.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._backend import behind_barrier
from jaxmlmc._support.loops import get, put
from jaxmlmc._support.tree import Node, Spec
from jaxmlmc._support.types import ArrayLike, Index, Numbers, PyTree
from jaxmlmc.noise import draws
from jaxmlmc.noise.keys import fold
from jaxmlmc.noise.sources import Draws, Pseudorandom, Source, Wrapper

_SLOTS = 32  # drifts. Unused ones fill them up, so that most tilts share their compiled code.
_GOLDEN = (5**0.5 - 1) / 2


class Tilt(Node):
    """A mixture of drifts. Level 0's steps are grouped into blocks, in which each is constant."""

    shifts: Numbers  # (drifts, blocks, motions): of the standard normal that is a block's increment
    shares: Numbers  # (drifts,), of the paths
    usual: Numbers  # the payoff when nothing happens. Only the difference from it needs a weight.
    unsteered: Numbers  # that difference in an event that jumps or a random start cause, or 0
    stratified: bool  # whether each batch gives every drift nearly its exact share of paths

    @classmethod
    def of(cls, fields: ArrayLike, stratified: bool) -> "Tilt":
        """Make it from the first four fields as plain lists, as a checkpoint holds them."""
        shifts, shares, usual, unsteered = map(np.array, fields)
        spare = [(0, -len(shares) % _SLOTS)]
        padded = np.pad(shifts, spare + [(0, 0)] * 2), np.pad(shares, spare)
        return cls(*padded, usual, unsteered, stratified)

    def spec(self) -> Spec:
        return {name: getattr(self, name) for name in ("shifts", "shares", "usual", "stratified")}

    def applied(self, source: Source, filler: Pseudorandom, steps: Index, split: Index) -> "Tilted":
        """`source` with a drift for each path, which `filler`'s key chooses.

        Level 0 has so many `steps`, and the paths take `split` fine ones in each.
        """
        size = filler.batch_size
        choice = draws.uniforms(fold(filler.key, 2**31 - 1), 0, (size,))
        if self.stratified:  # the drifts take turns, so that any part of the batch is fair too
            choice = (np.arange(size) * _GOLDEN % 1 + choice[0]) % 1
        chosen = jnp.sum(choice > jnp.cumsum(self.shares)[:, None], axis=0) % len(self.shares)
        return Tilted(
            source, jnp.moveaxis(jnp.asarray(self.shifts)[chosen], 0, -1), steps, split, self
        )


@dataclass(frozen=True)
class Drifting(Wrapper):
    """Another source, shifted. Its state is that source's, and each block's normal so far."""

    shifts: Array  # (blocks, motions, paths)
    steps: Index  # of level 0
    split: Index  # fine steps in each of those

    is_shifted = True

    def start(self) -> tuple[PyTree, Draws]:
        state, once = self.source.start()
        return (state, jnp.zeros_like(self.shifts)), once

    def sample(
        self, state: PyTree, index: Index, steps: int, counter: Index | None = None
    ) -> tuple[PyTree, Draws]:
        inner, found = self.source.sample(state[0], index, steps, counter)
        blocks = len(self.shifts)
        # A block's increment is one standard normal, to which each of its fine steps adds a share.
        block = index * steps // self.split * blocks // self.steps
        first_step = lambda block: (block * self.steps + blocks - 1) // blocks
        fine_steps = (first_step(block + 1) - first_step(block)) * self.split
        unit, shape = lax.rsqrt(jnp.asarray(fine_steps, float)), found["brownian"].shape
        moved = found["brownian"] + unit * get(self.shifts, block).reshape(shape[1:])
        # Both the path and the weight read it, and neither should draw it again.
        moved = behind_barrier(unit, lambda x: x, moved)
        total = get(state[1], block) + unit * moved.sum(axis=0).reshape(-1, shape[-1])
        return (inner, put(state[1], block, total)), found | {"brownian": moved}


@dataclass(frozen=True)
class Tilted(Drifting):
    """A drifting source, with the likelihood ratio that undoes its shifts."""

    tilt: Tilt

    def weigh(self, state: PyTree, values: Array) -> Array:
        normals, shares = state[1].reshape(-1, state[1].shape[-1]), self.tilt.shares
        shifts, usual = self.tilt.shifts.reshape(len(shares), -1), self.tilt.usual[..., None]
        # The logarithm of each drift's density over the true one, times its share.
        logs = jnp.matmul(shifts, normals, precision="highest")
        logs = logs - jnp.sum(shifts**2, axis=1, keepdims=True) / 2 + jnp.log(shares)[:, None]
        return jnp.exp(-jax.nn.logsumexp(logs, axis=0)) * (values - usual) + usual

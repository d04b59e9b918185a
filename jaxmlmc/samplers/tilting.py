"""Paths whose Brownian motions drift, weighted by Girsanov's theorem.

Each path takes one of several drifts, and is weighted against their mixture. So an event with two
sides has a drift for each, and no path has a weight above one over the share of the zero drift.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc.noise import draws
from jaxmlmc.noise.sources import Noise, Pseudorandom, Source
from jaxmlmc.noise.threefry import fold
from jaxmlmc.samplers.stepping import Paths
from jaxmlmc.samplers.uniform import Uniform
from jaxmlmc.support.fences import apart
from jaxmlmc.support.loops import get, put

_SLOTS = 32
_GOLDEN = (5**0.5 - 1) / 2


class Tilt(NamedTuple):
    """Level 0's steps are grouped into blocks, in each of which a drift is constant."""

    shifts: Any  # (drifts, blocks, motions): of the standard normal that is a block's increment
    shares: Any  # (drifts,), of the paths
    usual: Any  # the payoff when nothing happens. Only the difference from it needs a weight.
    unsteered: Any  # that difference in an event, if jumps or a random start could cause one; or 0


class Drifting(NamedTuple):
    """A noise source. Its state is the inner one's, and each block's normal so far."""

    source: Source
    shifts: Array  # (blocks, motions, lanes)
    steps: Any  # of level 0
    split: Any  # fine steps in each of those
    scale: Any = 1.0  # of the inner source's increments

    def start(self) -> tuple[Any, Noise]:
        state, once = self.source.start()
        return (state, jnp.zeros_like(self.shifts)), once

    def draw(self, state: Any, index: Any, steps: int) -> tuple[Any, Noise]:
        (inner, noise), blocks = self.source.draw(state[0], index, steps), len(self.shifts)
        block = index * steps // self.split * blocks // self.steps
        first = lambda block: (block * self.steps + blocks - 1) // blocks
        unit = lax.rsqrt(jnp.asarray((first(block + 1) - first(block)) * self.split, float))
        shape = noise["brownian"].shape
        moved = self.scale * noise["brownian"] + unit * get(self.shifts, block).reshape(shape[1:])
        moved = apart(lambda x: x, moved, unit)  # a kernel that slices for itself is not vectorised
        total = get(state[1], block) + unit * moved.sum(axis=0).reshape(-1, shape[-1])
        return (inner, put(state[1], block, total)), noise | {"brownian": moved}


def log_weights(tilt: Tilt, normals: Any) -> Any:
    """Of the true law over the mixture, for normals (blocks, motions, lanes)."""
    shifts = jnp.reshape(tilt.shifts, (len(tilt.shares), -1))
    gains = jnp.matmul(shifts, normals.reshape(-1, normals.shape[-1]), precision="highest")
    logs = gains - jnp.sum(shifts**2, axis=1, keepdims=True) / 2 + jnp.log(tilt.shares)[:, None]
    return -jax.nn.logsumexp(logs, axis=0)


class Tilted(Uniform):
    tilt: Tilt | None = None
    # Whether each batch gives every drift nearly its exact share of paths, not a random one.
    stratified: bool | None = None

    @classmethod
    def of(cls, plain: Uniform, shifts: Any, shares: Any, usual: Any, unsteered: Any) -> "Tilted":
        """Unused drifts fill it up, so that most tilts of one problem share their compiled code."""
        spare = [(0, -len(shares) % _SLOTS)]
        tilt = Tilt(
            np.pad(shifts, spare + [(0, 0)] * 2),
            np.pad(shares, spare),
            np.array(usual),
            np.array(unsteered),
        )
        return cls(
            plain.shape, plain.paths, plain.refinement, plain.noise, plain.book, plain.first, tilt
        )

    def _steps(self) -> Any:
        return self.paths.mesh.steps * self.refinement ** (0 if self.first is None else self.first)

    def walk(
        self, paths: Paths, source: Any, lanes: int, split: Any, refinement: int
    ) -> tuple[Array, Array]:
        assert self.tilt is not None
        shifts, shares, usual, _ = self.tilt
        choice = draws.uniforms(fold(source.key, 2**31 - 1), 0, (lanes,))
        if self.stratified:  # the drifts take turns, so that any part of the batch is fair too
            choice = (np.arange(lanes) * _GOLDEN % 1 + choice[0]) % 1
        chosen = jnp.sum(choice > jnp.cumsum(shares)[:, None], axis=0) % len(shares)
        own = jnp.moveaxis(jnp.asarray(shifts)[chosen], 0, -1)
        steps = self._steps()
        drifting = Drifting(source, own, steps, paths.mesh.steps * split * refinement // steps)
        (_, normals), state = paths.walked(drifting, lanes, split, refinement)
        weight, usual = jnp.exp(log_weights(self.tilt, normals)), usual[..., None]
        fine, coarse = (usual + weight * (x - usual) for x in paths.end(lanes, state))
        return fine, coarse if refinement > 1 else jnp.zeros_like(fine)

    def jump_remedy(self) -> None:
        return None


def explore(plain: Uniform, key: Array, shifts: Array, scale: Array) -> tuple[Array, Array]:
    """Level 0's values, (entries, lanes), and its blocks' normals, for a shift of each path."""
    paths, lanes, split = plain.paths, shifts.shape[-1], plain.refinement**plain.first
    source = Pseudorandom(key, paths.draws(), lanes)
    drifting = Drifting(source, shifts, paths.mesh.steps * split, 1, scale)
    (_, normals), state = paths.walked(drifting, lanes, split)
    return paths.end(lanes, state)[0].reshape(-1, lanes), normals

"""What a mesh misses of the drift and the diffusion.

The *rates* are each component's drift, its variance, and its covariance with a blend of all the
components. A step freezes them at its start, and so *loses* their change over the step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend import map_over_paths
from jaxmlmc._support.types import PyTree
from jaxmlmc.equations.sde import SDE
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.samplers.protocol import Missed
from jaxmlmc.samplers.time_resolution.grid import BLOCKS, UNSEEN, Grid, Slopes, Steps, chord

_CHORD = 7.0  # at a jump, freezing loses at most 4 + 2 sqrt(2) times what chords do


class Blocks(NamedTuple):
    """Where the rates are read."""

    t: np.ndarray  # (blocks, points), like the next two
    left: np.ndarray  # the start of the step that holds t
    right: np.ndarray  # its end
    states: np.ndarray  # (blocks, states, ...)
    weights: np.ndarray  # (states,)
    blend: np.ndarray  # (blocks, ...): the weight of each component in the blend

    @classmethod
    def of(cls, grid: Grid, mesh: Steps) -> "Blocks":
        spread = grid.state_spread
        blend = 1 / np.where(spread > 0, spread, np.inf) / grid.sde.x0.size
        t, left, right = (times.reshape(BLOCKS, -1) for times in (grid.times, *mesh(grid.times)))
        return cls(t, left, right, *grid.probes, blend)


def _rates(sde: SDE, t: Array, x: Array, blend: Array) -> Array:
    """The three rates of each component, (3, d)."""
    b = sde.b(t, x)
    variance = jnp.sum(b * b, axis=-1) if sde.structure == "matrix" else b * b
    return jnp.stack([sde.a(t, x), variance, sde.covary(b, blend)]).reshape(3, -1)


def _losses(sde: SDE, payoff: Payoff, blocks: Blocks) -> Array:
    """Each block's mean of the rates, of what freezing them loses, and of what chords lose.

    The shape is (3, blocks, states, 3, d), and each state has been given its weight.
    """

    def one(t: Array, left: Array, right: Array, x: Array, blend: Array) -> Array:
        now, first, last = (_rates(sde, s, x, blend) for s in (t, left, sde.nudged(right, -2)))
        return jnp.stack([now, now - first, now - chord((t, left, right), first, last)])

    # A block's states share whatever depends on the time alone.
    block = jax.vmap(one, (None, None, None, 0, None))
    x, blend = (jnp.moveaxis(array, 0, -1) for array in (blocks.states, blocks.blend))

    def add(total: Array, times: PyTree) -> tuple[Array, None]:
        return total + map_over_paths(BLOCKS, block, *times, x, blend), None

    times = blocks.t.T, blocks.left.T, blocks.right.T
    total = jax.lax.scan(add, jnp.zeros((len(x), 3, 3, sde.x0.size, BLOCKS)), times)[0]
    found = total.transpose(1, 4, 0, 2, 3) / len(times[0])
    return jnp.where(jnp.isfinite(found), found, 0) * blocks.weights[:, None, None]


def _defect(frozen: np.ndarray, chords: np.ndarray) -> np.ndarray:
    """The worst error of each rate's running mean, averaged over the states.

    Freezing a smooth coefficient makes a regular error, which the corrections do show. Chords
    make none of that order, so the lesser of the two leaves only the irregular part.
    """
    worst = lambda lost: np.abs(lost.cumsum(axis=0)).max(axis=0).sum(axis=0) / BLOCKS
    return np.minimum(worst(frozen), _CHORD * worst(chords))


def _own_shares(losses: np.ndarray) -> np.ndarray:
    """The defect beside each rate's whole effect."""
    whole = np.abs(losses[0]).sum(axis=1).mean(axis=0)
    return _defect(*losses[1:]) / np.where(whole > 0, whole, np.inf)


def _in_spreads(grid: Grid, losses: np.ndarray) -> np.ndarray:
    """The two kinds of loss in spreads of the state, as if they lasted until t1."""
    spread = grid.state_spread.reshape(BLOCKS, 1, 1, -1)
    return losses[1:] * grid.t1 / np.where(spread > 0, spread, np.inf) ** np.c_[[1, 2, 1]]


def missed(grid: Grid, mesh: Steps) -> Missed:
    """What a mesh misses in all. For a component without noise, sizes stand in for spreads."""
    losses = grid.read(_losses, Blocks.of(grid, mesh))
    shares, own = _defect(*_in_spreads(grid, losses)), _own_shares(losses)
    still = ~grid.state_spread.any(axis=0).ravel()
    if np.any((own > UNSEEN) & ((shares > UNSEEN) | still)):
        return Missed(np.inf)
    return Missed(shares[0].max() + shares[1:].max(), np.max(own * still) / UNSEEN)


def missed_by_slopes(grid: Grid, mesh: Steps, slopes: Slopes) -> list[float]:
    """The share that it misses of the rates' derivative, in each direction."""
    return [_own_shares(losses).max() for losses in slopes(_losses, Blocks.of(grid, mesh), 0)]


def missed_in_blocks(grid: Grid, mesh: Steps) -> np.ndarray:
    """What it misses in each block, in spreads of the state."""
    frozen, chords = np.abs(_in_spreads(grid, grid.read(_losses, Blocks.of(grid, mesh))))
    return np.minimum(frozen, _CHORD * chords).sum(axis=1).max(axis=(1, 2)) / BLOCKS

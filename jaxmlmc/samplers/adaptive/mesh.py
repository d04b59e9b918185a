"""One path's mesh with its Brownian increments, and their halving by bridges."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend import threefry
from jaxmlmc._support.loops import choose, get, put
from jaxmlmc._support.types import ArrayLike, Function, Numbers, PyTree, Words
from jaxmlmc.noise.draws import box_muller
from jaxmlmc.samplers.adaptive.buffers import loop

MAX_STEPS = 2**20


class Steps(NamedTuple):
    """One step, or a buffer of them."""

    t: ArrayLike
    dt: Numbers
    dw: ArrayLike  # independent increments, shaped like the SDE's noise
    owed: ArrayLike  # halvings that are still to be made


@functools.partial(jax.jit, static_argnums=2)
def _normals(key: Words, step: Array, shape: tuple[int, ...]) -> Array:
    """The normals of the `step`-th step that this mesh has gained."""
    if not shape:
        return box_muller(*threefry(key, jnp.uint32(step), np.uint32(0)))[0].astype(float)
    pairs = np.arange(-(-shape[0] // 2), dtype=np.uint32)
    both = jnp.concatenate(box_muller(*threefry(key, jnp.uint32(step), pairs)))
    return both[: shape[0]].astype(float)


def initial(key: Words, times: Array, count: Array, mesh: Steps) -> Steps:
    """The first `count` steps between these times, written into a buffer."""

    def add(n: Array, mesh: Steps) -> tuple[Array, Steps]:
        t = get(times, n)
        dt = get(times, n + 1) - t
        dw = jnp.sqrt(dt) * _normals(key, n, mesh.dw.shape[1:])
        return n + 1, put(mesh, n, Steps(t, dt, dw, jnp.zeros((), int)))

    return loop(lambda n: n < count, add, jnp.zeros((), int), mesh)[1]


def halves(step: Steps, normals: Numbers, sqrt: Function = jnp.sqrt) -> tuple[Steps, Steps]:
    half, deviation = step.dt / 2, sqrt(step.dt) / 2 * normals
    return (
        Steps(step.t, half, step.dw / 2 + deviation, step.owed - 1),
        Steps(step.t + half, half, step.dw / 2 - deviation, step.owed - 1),
    )


def halved(key: Words, mesh: Steps, count: Array, marked: Array) -> Steps:
    """Halve the steps that are owed it, of which there are `marked`.

    Steps move up from the last to the first, so that none is overwritten before it is read.
    """

    def move(state: PyTree, mesh: Steps) -> tuple[PyTree, Steps]:
        n, shift, step = state
        split = (step.owed > 0) & (shift > 0)
        draw = lambda: _normals(key, count + shift - 1, step.dw.shape)
        normals = jax.lax.cond(split, draw, lambda: jnp.zeros_like(step.dw))
        first, second = choose(split, halves(step, normals), (step, step))
        mesh = put(put(mesh, n + shift, second), n + shift - split, first)
        # Reading after the writes lets XLA make them in place.
        return (n - 1, shift - split, get(mesh, n - 1)), mesh

    last = count - 1, marked, get(mesh, count - 1)
    return loop(lambda state: state[1] > 0, move, last, mesh)[1]

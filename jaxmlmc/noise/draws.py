"""Pseudo-random normals and uniforms for a whole batch, with the paths on the last axis.

A draw is a pure function of (key, counter, position), so no generator state is carried.
"""

import functools
import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc._backend import behind_barrier, compute_once, cosine_and_sine, log, threefry
from jaxmlmc._backend.generator import ALL_ROUNDS
from jaxmlmc._support.types import ArrayLike, Words
from jaxmlmc.noise.keys import to_key

Shape = tuple[int, ...]
# Keys come from all of Threefry's rounds. The draws of samplers take the fewest with which its
# authors, who tested it with BigCrush, know of no flaw.
FEW_ROUNDS = 13

Transform = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]


def unit_interval(bits: jax.Array) -> jax.Array:
    """A float32 uniform in (0, 1], resolved down to 2^-32."""
    return (lax.convert_element_type((bits >> 1).astype(jnp.int32), jnp.float32) + 0.5) * 2.0**-31


def box_muller(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two independent float32 normals from two words. They end at 6.66 standard deviations."""
    radius = jnp.sqrt(-2 * log(unit_interval(first)))
    angle = lax.bitcast_convert_type(second, jnp.int32).astype(jnp.float32) * 2.0**-31  # over pi
    cosine, sine = cosine_and_sine(angle)
    return radius * cosine, radius * sine


def _two_uniforms(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    return unit_interval(first), unit_interval(second)


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def _draw(
    transform: Transform, key: Words, counter: ArrayLike, shape: Shape, rounds: int
) -> jax.Array:
    axis = 0 if shape[0] % 2 == 0 else len(shape) - 1
    half = tuple(-(-n // 2) if i == axis else n for i, n in enumerate(shape))
    position = lax.iota(jnp.uint32, math.prod(half)).reshape(half)
    # Otherwise a 64-bit index would halve the width of the generator's vectors.
    *words, counter = compute_once(*key, counter)
    # Two short loops run faster than one long one.
    bits = compute_once(*threefry(cast(Words, words), position, counter, rounds))
    pairs = [x.astype(float) for x in compute_once(*transform(*bits))]
    join = lambda pairs: lax.slice_in_dim(lax.concatenate(pairs, axis), 0, shape[axis], 1, axis)
    # A join along the paths would stop the kernels that read it from being vectorised.
    return join(pairs) if axis < len(shape) - 1 else behind_barrier(key, join, pairs)


def by_path(keys: jax.Array, counters: jax.Array, normal: int, uniform: int) -> list[jax.Array]:
    """A new key, so many normals and so many uniforms, from each path's own key and counter."""
    ends = np.cumsum([1, -(-normal // 2), -(-uniform // 2)])
    rows = np.arange(ends[-1], dtype=np.uint32)[:, None]
    words = compute_once(*threefry(keys, rows, counters))

    def drawn(transform: Transform, start: int, stop: int, count: int) -> jax.Array:
        pairs = compute_once(*transform(*(word[start:stop] for word in words)))
        return jnp.concatenate(pairs)[:count].astype(float)

    return [
        jnp.stack([word[0] for word in words]),
        drawn(box_muller, ends[0], ends[1], normal),
        drawn(_two_uniforms, ends[1], ends[2], uniform),
    ]


def normals(
    key: Words, counter: ArrayLike, shape: Shape, *, fast: bool = True, rounds: int = ALL_ROUNDS
) -> jax.Array:
    """Standard normals: float32 Box-Muller if `fast`, else `jax.random` at full precision."""
    if fast:
        return _draw(box_muller, key, jnp.uint32(counter), shape, rounds)
    return jax.random.normal(jax.random.fold_in(to_key(key), counter), shape)


def uniforms(
    key: Words, counter: ArrayLike, shape: Shape, *, fast: bool = True, rounds: int = ALL_ROUNDS
) -> jax.Array:
    """Uniforms in (0, 1]."""
    if fast:
        return _draw(_two_uniforms, key, jnp.uint32(counter), shape, rounds)
    return 1 - jax.random.uniform(jax.random.fold_in(to_key(key), counter), shape)

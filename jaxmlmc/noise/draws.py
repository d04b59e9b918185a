"""Pseudo-random normals and uniforms for a whole batch, with the paths on the last axis.

A draw is a pure function of (key, counter, position), so no generator state is carried.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc.noise.threefry import threefry, to_key
from jaxmlmc.support.fences import materialise

Shape = tuple[int, ...]
Transform = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]

# Taylor coefficients of sin(x) / x in x^2. The next term is below 3e-9 on [-pi/4, pi/4].
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(5)]


def horner(coefficients: Any, x: jax.Array) -> Any:
    """A polynomial, lowest power first, in the precision of x."""
    terms: list[Any] = [float(c) for c in reversed(coefficients)]
    return functools.reduce(lambda total, c: total * x + c, terms)


def unit_interval(bits: jax.Array) -> jax.Array:
    """A float32 uniform in (0, 1], resolved down to 2^-32."""
    return (lax.convert_element_type((bits >> 1).astype(jnp.int32), jnp.float32) + 0.5) * 2.0**-31


def box_muller(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two independent float32 normals from two words. They end at 6.66 standard deviations."""
    radius = jnp.sqrt(-2 * jnp.log(unit_interval(first)))
    # A quarter of the angle needs only a short series. Two doublings give the angle.
    quarter = lax.bitcast_convert_type(second, jnp.int32).astype(jnp.float32) * (np.pi * 2.0**-33)
    square = quarter * quarter
    sine = quarter * horner(_SINE, square)
    half_sine, half_cosine = 2 * sine * jnp.sqrt(1 - sine * sine), 1 - 2 * sine * sine
    return radius * (1 - 2 * half_sine * half_sine), radius * (2 * half_sine * half_cosine)


def _two_uniforms(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    return unit_interval(first), unit_interval(second)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _pairs(transform: Transform, shape: Shape, key: jax.Array, counter: jax.Array) -> jax.Array:
    """Both outputs of each counter as one complex number, so that one kernel writes both."""
    position = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    return lax.complex(*transform(*threefry(key, position, counter)))


def _draw(transform: Transform, key: jax.Array, counter: Any, shape: Shape) -> jax.Array:
    counter = jnp.asarray(counter).astype(jnp.uint32)
    axis = 0 if shape[0] % 2 == 0 else len(shape) - 1
    half = tuple(-(-n // 2) if i == axis else n for i, n in enumerate(shape))
    pairs = materialise(key, functools.partial(_pairs, transform, half), key, counter)
    join = lambda z: lax.slice_in_dim(
        lax.concatenate([z.real, z.imag], axis), 0, shape[axis], 1, axis
    )
    # A join along the lanes would stop the kernels that read it from being vectorised.
    return (join(pairs) if axis < len(shape) - 1 else materialise(key, join, pairs)).astype(float)


def _as_floats(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    return lax.bitcast_convert_type(first, np.float32), lax.bitcast_convert_type(second, np.float32)


def by_path(keys: jax.Array, counters: jax.Array, normal: int, uniform: int) -> list[jax.Array]:
    """From each path's own key and counter: (a new key, so many normals, so many uniforms)."""
    found, first = [], 0
    for transform, count in ((_as_floats, 2), (box_muller, normal), (_two_uniforms, uniform)):
        rows = first + np.arange(-(-count // 2), dtype=np.uint32)[:, None]
        pair = lambda keys, counters, f=transform, rows=rows: lax.complex(
            *f(*threefry(keys, rows, counters))
        )
        both = materialise(keys[:, 0], pair, keys, counters)
        found.append(lax.concatenate([both.real, both.imag], 0)[:count])
        first += len(rows)
    return [lax.bitcast_convert_type(found[0], np.uint32), *(x.astype(float) for x in found[1:])]


def normals(key: jax.Array, counter: Any, shape: Shape, *, fast: bool = True) -> jax.Array:
    """Standard normals: float32 Box-Muller if `fast`, else `jax.random` at full precision."""
    if fast:
        return _draw(box_muller, key, counter, shape)
    return jax.random.normal(jax.random.fold_in(to_key(key), counter), shape)


def uniforms(key: jax.Array, counter: Any, shape: Shape, *, fast: bool = True) -> jax.Array:
    """Uniforms in (0, 1]."""
    if fast:
        return _draw(_two_uniforms, key, counter, shape)
    return 1 - jax.random.uniform(jax.random.fold_in(to_key(key), counter), shape)

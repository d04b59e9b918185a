"""Scrambled Sobol points as normals, computed from their indices inside the compiled batch."""

import functools
import importlib.resources
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc._backend import behind_barrier, compute_once, log, threefry
from jaxmlmc._support.polynomials import fitted
from jaxmlmc._support.settings import x64_enabled
from jaxmlmc._support.types import ArrayLike, Function, Index, Numbers, Words

Seeds = tuple[jax.Array, ...]  # two words for each scramble

BITS = 32
_CENTRE, _HALF_WIDTH = 2.56, 1.56  # of the range of sqrt(1 - log(1 - x^2))


@functools.cache
def _joe_kuo() -> tuple[np.ndarray, np.ndarray]:
    # SciPy's table is read directly because importing scipy.stats takes longer than most runs.
    table = importlib.resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    try:
        with table.open("rb") as file, np.load(file) as arrays:
            return arrays["poly"], arrays["vinit"]
    except (OSError, KeyError) as error:
        raise ImportError(
            f"Sobol noise reads Joe and Kuo's direction numbers from SciPy, and this release of "
            f'SciPy does not have them in {table}. Install another, or use noise="fast".'
        ) from error


@functools.cache
def direction_numbers(dimensions: int) -> np.ndarray:
    """Words of shape (dimensions, BITS).

    The first binary digit is the lowest bit, as `scramble` wants.
    """
    rows = [[1] * BITS]
    for polynomial, initial in zip(*(table[1:dimensions].tolist() for table in _joe_kuo())):
        degree = polynomial.bit_length() - 1
        m = initial[:degree]
        while len(m) < BITS:
            taps = (m[-i] << i for i in range(1, degree + 1) if polynomial >> (degree - i) & 1)
            m.append(functools.reduce(int.__xor__, taps, m[-degree]))
        rows.append(m)
    aligned = np.array(rows, np.uint32) << np.arange(BITS - 1, -1, -1, dtype=np.uint32)
    return reverse_bits(aligned)


def reverse_bits(word: Numbers) -> ArrayLike:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        word = (word >> shift & np.uint32(mask)) | (word & np.uint32(mask)) << shift
    return word >> 16 | word << 16


def scramble(word: jax.Array, seeds: Seeds) -> jax.Array:
    """A hash in which each digit is flipped according to those before it, as in Owen's scramble.

    Every line is a bijection and the addition makes the result uniform, so means are unbiased.
    The idea is from Burley, *Practical hash-based Owen scrambling*.
    """
    word = (word + seeds[0]) * (seeds[1] | 1)
    for even in (0x6C50B47C, 0xB82F1E52, 0xC7AFE638):
        word ^= word * np.uint32(even)
    return word


@jax.jit
def _seeds(key: Words, dimension: jax.Array, replicate: jax.Array) -> Seeds:
    # Batch keys come from counters (0, batch), which these never equal.
    return compute_once(*threefry(key, dimension + 1, replicate))


def normal_quantile(x: jax.Array) -> jax.Array:
    """The z with 2 Phi(z) - 1 = x. In float32 it needs |x| <= 1 - 2^-24, and is good to 2e-6.

    z / x is a smooth function of log(1 - x^2). This polynomial in its root is twice as fast as
    `lax.erf_inv`.
    """
    if x64_enabled():  # an exact step has no other bias, so a tight tolerance would show float32's
        return 2**0.5 * lax.erf_inv(x)
    root = jnp.sqrt(1 - log((1 - x) * (1 + x)))
    return x * _quantile_ratio()(root - _CENTRE)


@functools.cache
def _quantile_ratio() -> Function:
    def ratio(offsets: np.ndarray) -> np.ndarray:
        x = np.sqrt(-np.expm1(1 - (_CENTRE + offsets) ** 2))
        return np.vectorize(NormalDist().inv_cdf)((1 + x) / 2) / x

    return fitted(ratio, 13, -_HALF_WIDTH, _HALF_WIDTH)


@jax.jit
def _normals(words: jax.Array, seeds: Seeds) -> jax.Array:
    """Normals from unscrambled words. They end at 5.4 deviations, or at 6.3 under x64."""
    word = reverse_bits(scramble(words, seeds))
    if x64_enabled():
        return normal_quantile((word.astype(float) + 0.5) * 2.0**-31 - 1)
    return normal_quantile((((word >> 8).astype(jnp.int32) - 2**23).astype(float) + 0.5) * 2.0**-23)


class Points(NamedTuple):
    """`length` consecutive points, a power of two, in each of some independent scrambles."""

    key: Words
    batch: Index  # the first point is batch * length
    length: int
    replicates: int
    dimensions: int

    def words(self, take: Function) -> jax.Array:
        """Unscrambled coordinates, (rows, length). `take` picks their rows from a table."""
        numbers, low = direction_numbers(self.dimensions), self.length.bit_length() - 1
        within = np.zeros((self.dimensions, 1), np.uint32)
        for bit in range(low):
            within = np.hstack([within, within ^ numbers[:, bit, None]])
        digits = jnp.asarray(self.batch).astype(jnp.uint32) >> np.arange(
            BITS - low, dtype=np.uint32
        )
        offset = lax.reduce_xor(take(numbers[:, low:]) * (digits & 1), (1,))
        return take(within) ^ offset[:, None]

    def normals(self, first: Index, rows: int) -> jax.Array:
        """Coordinates first, ..., first + rows - 1, as (rows, replicates * length)."""
        return self._normals(lambda table: lax.dynamic_slice_in_dim(table, first, rows))

    def chosen(self, coordinates: np.ndarray) -> jax.Array:
        """The same, for coordinates that are known in advance."""
        return self._normals(lambda table: table[coordinates])

    def _normals(self, take: Function) -> jax.Array:
        """The normals of the rows that `take` picks, with the scrambles one after another."""
        dimension, replicate = (
            np.arange(n, dtype=np.uint32) for n in (self.dimensions, self.replicates)
        )
        seeds = _seeds(self.key, take(dimension)[:, None, None], replicate[:, None])
        normals = behind_barrier(self.key, _normals, self.words(take)[:, None], seeds)
        return normals.reshape(len(normals), -1)

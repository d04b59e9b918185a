"""Levels that are pure JAX functions, and the compiled loop that keeps only their power sums."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc.samplers.protocol import Level, Sampler, Sums
from jaxmlmc.samplers.stepping import Paths
from jaxmlmc.support.compiling import tuned, unseen
from jaxmlmc.support.native import natively

_SHARED = 8
_NATIVE = 4000  # equations. Beyond that, compiling many kernels on all the cores is quicker.
NOT_PURE = (
    "samplers.adaptive runs its pilots and regrows its buffers on the host, so it cannot be traced "
    "or differentiated. Use samplers.uniform."
)


class Kernel(Level):
    """A level that JAX can trace, so that it also serves `expectation` and derivatives."""

    shape: tuple[int, ...]  # of one sample
    # A factor on the Brownian increments. It is a number only in `run`, so that the code of the
    # run also serves to look at its tails.
    inflation: Any = dataclasses.field(default=None, init=False)

    def sample(
        self, key: Array, level: Any, batch: Any, size: int, replicates: int | None = None
    ) -> tuple[Array, Array]:
        """Batch number `batch` of the level whose key this is: (fine, coarse), each (*shape, size).

        `level` may be traced, unless `is_static` or under reverse-mode differentiation. Samples
        that are not independent come in `replicates` groups that are, by default the sampler's.
        """
        raise NotImplementedError

    def is_static(self) -> bool:
        return False

    def unnamed(self) -> Self:
        """Without the names in a book, so that new ones compile nothing."""
        return self

    def run(self, key: Any, level: int, batches: range, size: int) -> Sums:
        job = np.array([level, batches.start, len(batches)], np.uint32)
        leaves = unseen(self.replace(inflation=np.array(self.inflation or 1.0)).unnamed())
        static = level if self.is_static() else None
        compiled = tuned(native_power_sums, "size", "level")
        scaled = lambda by: compiled(leaves, key, job, by, size, static)[0]
        scale = np.ones((2, math.prod(self.shape)))
        pivot, sums, shared = map(np.asarray, scaled(scale))
        # Fourth powers leave float32's range long before the values do. Then rescale and repeat.
        extent = np.abs(sums[0]).max(axis=-1).astype(np.float64)
        extreme = (extent > 1e-30) & (extent < 1e-8) | (extent > 1e8) & (extent < 1e37)
        if sums.dtype == np.float32 and extreme.any():
            scale = 1 / np.where(extreme, extent, 1)
            with np.errstate(invalid="ignore"):
                sums = np.asarray(scaled(scale)[1]) * powers(1 / scale)[..., None]
        return Sums(
            pivot.astype(np.float64), sums, len(batches), len(batches) * size, shared=int(shared)
        )


class PathsKernel(Kernel):
    paths: Paths

    def unnamed(self) -> Self:
        return self.replace(book=(), paths=self.paths.replace(payoff=self.paths.payoff.unnamed()))

    def run(self, key: Any, level: int, batches: range, size: int) -> Sums:
        again = lambda paths: Kernel.run(self.replace(paths=paths), key, level, batches, size)
        fails = lambda sums: not np.isfinite(sums.powers[0]).all()
        if fails(sums := Kernel.run(self, key, level, batches, size)):
            self.paths.blame(lambda paths: fails(again(paths)))
        return sums


def kernel_of(sampler: Sampler, level: int) -> Kernel:
    if not isinstance(kernel := sampler.on(level), Kernel):
        raise TypeError(NOT_PURE)
    return kernel


def powers(deviation: Any) -> Any:
    """Powers 1 to 4 on a new first axis, in NumPy or JAX. Unlike `stack`, this fuses."""
    xp = deviation.__array_namespace__()
    order = xp.arange(4).reshape(4, *[1] * deviation.ndim)
    square = deviation * deviation
    return xp.where(order % 2 == 0, deviation, square) * xp.where(order < 2, 1, square)


def _pivot(values: Array) -> Array:
    """The median of three samples: close to the bulk, so that float32 loses nothing to the mean."""
    a, b, c = (values[..., i % values.shape[-1]] for i in range(3))
    return jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))


def power_sums(
    kernel: Kernel, key: Array, job: Array, scale: Array, size: int, level: Any
) -> tuple[Array, Array, int]:
    """(pivot, sums, columns added together in each). `job` is (level, first batch, batches)."""
    level = job[0].astype(jnp.int32) if level is None else level

    @jax.jit
    def draw(batch: Array) -> tuple[Array, Array]:
        fine, coarse = (x.reshape(-1, x.shape[-1]) for x in kernel.sample(key, level, batch, size))
        return fine - coarse, fine

    entries, columns = jax.eval_shape(draw, job[1])[0].shape
    # Many entries' sums would leave the cache, so neighbouring paths share a column.
    shared = _SHARED if entries >= _SHARED and columns % (32 * _SHARED) == 0 else 1
    blank = jnp.zeros((entries, columns // shared))

    def add(batch: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        values, sums = draw(batch), carry[1]
        pivot = jnp.where(batch == job[1], _both(*map(_pivot, values)), carry[0])
        if shared == 1:
            return pivot, sums + powers((_both(*values) - pivot[..., None]) * scale[..., None])
        added = lambda i: _with_shared_powers(sums[i], values[i], pivot[i], scale[i])
        return pivot, (added(0), lax.cond(level == 0, lambda: sums[1], lambda: added(1)))

    nothing = jnp.zeros((4, 2, *blank.shape)) if shared == 1 else ((blank,) * 4,) * 2
    pivot, sums = lax.fori_loop(job[1], job[1] + job[2], add, (jnp.zeros((2, entries)), nothing))
    if shared > 1:  # on level 0 the fine values are the corrections
        correction, fine = map(jnp.stack, sums)
        sums = jnp.stack([correction, jnp.where(level == 0, correction, fine)], axis=1)
    return pivot, sums, shared


def native_power_sums(
    kernel: Kernel, key: Array, job: Array, scale: Array, size: int, level: Any
) -> Any:
    return natively(lambda: power_sums(kernel, key, job, scale, size, level), _NATIVE)


def _both(correction: Array, fine: Array) -> Array:
    """Unlike `stack`, this fuses."""
    return jnp.where(np.arange(2).reshape(2, *[1] * fine.ndim) == 0, correction, fine)


def _with_shared_powers(sums: Any, values: Array, pivot: Array, scale: Array) -> tuple[Array, ...]:
    """One reduction with four results is the only form that XLA keeps in registers."""
    first = ((values - pivot[:, None]) * scale[:, None]).reshape(len(values), -1, _SHARED)
    terms, add = tuple(first**n for n in range(1, 5)), lambda a, b: tuple(map(jnp.add, a, b))
    return add(sums, lax.reduce(terms, (jnp.zeros(()),) * 4, add, (2,)))

"""Levels that are pure JAX functions, and the compiled call that keeps only their power sums."""

import dataclasses
import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend import natively, power_sums
from jaxmlmc._backend.compiling import tuned_jit
from jaxmlmc._support.types import Index, PyTree, Scalar, Shape, Words
from jaxmlmc.samplers.protocol import Level, Sampler, Sums, powers

_NATIVE = 4000  # equations. Beyond that, compiling many kernels on all the cores is quicker.
# Deviations outside the first range have fourth powers that float32 cannot hold. Outside the second
# they are themselves at the end of its range.
_SAFE, _SCALABLE = (1e-8, 1e8), (1e-30, 1e37)
NOT_PURE = (
    "samplers.adaptive runs its pilots and regrows its buffers on the host, so it cannot be traced "
    "or differentiated. Use samplers.uniform."
)


class Kernel(Level):
    """A level that JAX can trace, so that it also serves `expectation` and derivatives."""

    shape: Shape  # of one sample
    # A factor on the Brownian increments. It is a number only in `run`, so that the code of the
    # run also serves to look at its tails.
    inflation: Scalar | None = dataclasses.field(default=None, init=False)

    def sample(
        self, key: Words, level: Index, batch: Index, size: int, replicates: int | None = None
    ) -> tuple[Array, Array]:
        """Draw one batch.

        Args:
            key: the level's.
            level: it may be traced, unless `is_static` or under reverse-mode differentiation.
            batch: the batch's number.
            size: the number of samples.
            replicates: samples that are not independent come in so many groups that are. By
                default it is the sampler's own number.

        Returns:
            The fine and the coarse values, each of shape (*shape, size).
        """
        raise NotImplementedError

    def is_static(self) -> bool:
        """Whether each level is compiled separately."""
        return False

    def unnamed(self) -> Self:
        """The kernel without the names in a book, so that new ones compile nothing."""
        return self

    def run(self, key: Words, level: int, batches: range, size: int) -> Sums:
        job = np.array([level, batches.start, len(batches)], np.uint32)
        inflation = np.array(1.0 if self.inflation is None else self.inflation)
        kernel = self.replace(inflation=inflation).unnamed()
        static = level if self.is_static() else None
        scaled = lambda by: tuned_jit(sums_of, "size", "level")(kernel, key, job, by, size, static)[
            0
        ]
        pivot, sums, shared = map(np.asarray, scaled(np.ones((2, math.prod(self.shape)))))
        extent = np.abs(sums[0]).max(axis=-1).astype(np.float64)
        within = lambda low, high: (low <= extent) & (extent <= high)
        if sums.dtype == np.float32 and (extreme := within(*_SCALABLE) & ~within(*_SAFE)).any():
            unit = np.where(extreme, extent, 1)
            with np.errstate(invalid="ignore"):
                sums = np.asarray(scaled(1 / unit)[1]) * powers(unit)[..., None]
        count = len(batches)
        return Sums(pivot.astype(np.float64), sums, count, count * size, shared=int(shared))


def sums_of(
    kernel: Kernel, key: Array, job: Array, scale: Array, size: int, level: int | None
) -> PyTree:
    """The `power_sums` of a job, and the token of `natively`.

    `job` is (level, first batch, batches). Its level is used unless a static `level` is given.
    """

    def sums() -> tuple[Array, Array, int]:
        number = job[0].astype(jnp.int32) if level is None else level

        def draw(batch: Array) -> tuple[Array, Array]:
            fine, coarse = (
                x.reshape(-1, x.shape[-1]) for x in kernel.sample(key, number, batch, size)
            )
            return fine - coarse, fine

        return power_sums(draw, job[1], job[2], scale, number)

    return natively(sums, _NATIVE)


def kernel_of(sampler: Sampler, level: int) -> Kernel:
    """What samples this level, if JAX can trace it."""
    if not isinstance(kernel := sampler.on(level), Kernel):
        raise TypeError(NOT_PURE)
    return kernel

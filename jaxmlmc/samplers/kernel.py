"""Levels that are pure JAX functions, and the compiled call that keeps only their power sums."""

import dataclasses
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend import natively, power_sums
from jaxmlmc._backend.compiling import tuned_jit
from jaxmlmc._support.settings import is_for_an_accelerator
from jaxmlmc._support.types import Function, Index, PyTree, Scalar, Shape, Words
from jaxmlmc.noise.draws import FEW_ROUNDS
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.batching import side_by_side
from jaxmlmc.samplers.maps import Map, through
from jaxmlmc.samplers.protocol import Level, Sampler, Sums, powers

_NATIVE = 8000  # equations. Beyond that, compiling many kernels on all the cores is quicker.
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
    rounds: int = dataclasses.field(default=FEW_ROUNDS, init=False)  # of the generator of noise
    maps: tuple[Map, ...] = dataclasses.field(default=(), init=False)  # which only `run` applies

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

    def has_short_loops(self) -> bool:
        """Whether it works on few paths at a time, and so is slow unless compiled as one piece."""
        return False

    def through(self, maps: tuple[Map, ...]) -> Self:
        return self.replace(maps=maps) if maps else self

    def unnamed(self) -> Self:
        """The kernel without the names in a book, so that new ones compile nothing."""
        return self

    def run(self, key: Words, level: int, batches: range, size: int) -> Sums:
        job = np.array([level, batches.start, len(batches)], np.uint32)
        inflation = np.array(1.0 if self.inflation is None else self.inflation)
        kernel = self.replace(inflation=inflation).unnamed()
        static = level if self.is_static() else None
        usual = np.ones((2, math.prod(self.shape) + sum(each.added() for each in self.maps)))
        compiled = tuned_jit(sums_of, "size", "level", "width")
        arguments = lambda scale, width: (kernel, key, job, scale, size, static, width)
        width = _width(len(batches), size, lambda: compiled.memory(*arguments(usual, 1)))
        scaled = lambda by: compiled(*arguments(by, width))[0]
        pivot, sums, shared = map(np.asarray, scaled(usual))
        extent = np.abs(sums[0]).max(axis=-1).astype(np.float64) / shared
        within = lambda low, high: (low <= extent) & (extent <= high)
        if sums.dtype == np.float32 and (extreme := within(*_SCALABLE) & ~within(*_SAFE)).any():
            unit = np.where(extreme, extent, 1)
            with np.errstate(invalid="ignore"):
                sums = np.asarray(scaled(1 / unit)[1]) * powers(unit)[..., None]
        count = len(batches)
        return Sums(pivot.astype(np.float64), sums, count, count * size, shared=int(shared))


def _width(batches: int, size: int, memory: Callable[[], int | None]) -> int:
    """How many of a call's batches run side by side. `memory()` gives the bytes that one needs."""
    step = POLICY.batches.side_by_side_step
    if batches < step or not is_for_an_accelerator():
        return 1
    width = side_by_side(size, memory() or POLICY.batches.unknown_memory)
    while width > batches:
        width = max(1, width // step)
    return width


def sums_of(
    kernel: Kernel, key: Array, job: Array, scale: Array, size: int, level: int | None, width: int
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
            fine, coarse = through(kernel.maps, fine, coarse, number)
            return fine - coarse, fine

        if width > 1:
            return _side_by_side(draw, job[1], job[2], scale, width)
        return power_sums(draw, job[1], job[2], scale, number)

    return natively(sums, math.inf if kernel.has_short_loops() else _NATIVE)


def _side_by_side(
    draw: Function, first: Array, count: Array, scale: Array, width: int
) -> tuple[Array, Array, int]:
    """`power_sums` for an accelerator. It takes `width` batches at once, and reduces them there."""
    draw = jax.jit(draw)  # so that it is traced only once
    entries, paths = jax.eval_shape(draw, first)[0].shape
    columns = math.gcd(paths, POLICY.batches.scrambles)  # scrambles must not be mixed

    def add(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        numbers = turn * width + np.arange(width, dtype=np.uint32)
        values = jnp.stack(jax.vmap(draw, out_axes=1)(first + numbers))
        pivot = jnp.where(turn == 0, values[:, :, 0].mean(axis=-1), carry[0])
        deviations = (values - pivot[..., None, None]) * scale[..., None, None]
        deviations = jnp.where((numbers < count)[:, None], deviations, 0)
        grouped = deviations.reshape(2, entries, width, columns, -1)
        return pivot, carry[1] + jnp.stack([(grouped**n).sum(axis=(2, 4)) for n in range(1, 5)])

    nothing = jnp.zeros((2, entries)), jnp.zeros((4, 2, entries, columns))
    pivot, sums = jax.lax.fori_loop(0 * count, (count + width - 1) // width, add, nothing)
    return pivot, sums, paths // columns


def kernel_of(sampler: Sampler, level: int) -> Kernel:
    """What samples this level, if JAX can trace it."""
    if not isinstance(kernel := sampler.on(level), Kernel):
        if sampler.traits().is_external:
            raise TypeError("JAX cannot trace or differentiate samplers.external. Use estimate.")
        raise TypeError(NOT_PURE)
    return kernel

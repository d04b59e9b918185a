"""The compiled loop over batches, which keeps nothing but centred power sums."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc.support.compiling import tuned, unseen

if TYPE_CHECKING:
    from jaxmlmc.samplers.protocol import Sampler


class Sums(NamedTuple):
    """Sums over batches of the first four powers of (value - pivot).

    The values are the correction, fine - coarse, and the fine value.
    """

    pivot: np.ndarray  # (2, entries)
    powers: np.ndarray  # (4, 2, entries, columns); a column is one path or the mean of a group
    batches: int
    samples: int
    cost: float
    unfinished: int = 0  # samples that hit a limit of the sampler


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


def kernel(
    sampler: "Sampler", key: Array, job: Array, scale: Array, size: int, level: Any, signature: str
) -> tuple[Array, Array]:
    """`job` is (level, first batch, batches). `signature` only keys the compilation cache."""
    level = job[0].astype(jnp.int32) if level is None else level

    @jax.jit
    def draw(batch: Array) -> Array:
        fine, coarse = sampler.sample(key, level, batch, size)
        both = jnp.where(np.array([True, False])[:, None], (fine - coarse).ravel(), fine.ravel())
        return both.reshape(2, -1, fine.shape[-1])

    def add(batch: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        values = draw(batch)
        pivot = jnp.where(batch == job[1], _pivot(values), carry[0])
        return pivot, carry[1] + powers((values - pivot[..., None]) * scale[..., None])

    shape = jax.eval_shape(draw, job[1]).shape
    return lax.fori_loop(
        job[1], job[1] + job[2], add, (jnp.zeros(shape[:2]), jnp.zeros((4, *shape)))
    )


def accumulate(
    sampler: "Sampler", key: Any, level: int, batches: range, size: int, signature: str
) -> Sums:
    compiled = tuned(kernel, "size", "level", "signature")
    leaves, job = unseen(sampler), np.array([level, batches.start, len(batches)], np.uint32)
    static = level if sampler.static_level else None
    scale = np.ones((2, int(np.prod(sampler.traits().shape))))
    pivot, sums = map(np.asarray, compiled(leaves, key, job, scale, size, static, signature))
    # Fourth powers leave float32's range long before the values do. Then rescale and repeat.
    magnitude = np.abs(sums[0]).max(axis=-1).astype(np.float64)
    extreme = (magnitude > 1e-30) & (magnitude < 1e-8) | (magnitude > 1e8) & (magnitude < 1e37)
    if sums.dtype == np.float32 and extreme.any():
        scale = 1 / np.where(extreme, magnitude, 1)
        sums = np.asarray(compiled(leaves, key, job, scale, size, static, signature)[1])
    with np.errstate(invalid="ignore"):
        sums = sums * powers(1 / scale)[..., None]
    samples = len(batches) * size
    return Sums(
        pivot.astype(np.float64), sums, len(batches), samples, samples * sampler.cost(level)
    )

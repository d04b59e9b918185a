"""The multilevel estimate at a fixed allocation, as a pure JAX function."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.noise.threefry import fold, to_words
from jaxmlmc.samplers.protocol import Sampler, check_sampler
from jaxmlmc.samplers.signature import signature
from jaxmlmc.support import checks
from jaxmlmc.support.compiling import unseen
from jaxmlmc.support.loops import repeat


def expectation(
    sampler: Sampler, key: Any, samples: Any, *, batch_size: int | None = None
) -> Array:
    """The sum over levels of the mean correction, with `samples[l]` paths on level l.

    It is pure, so `jit`, `vmap`, `grad`, `jacfwd` and `jacrev` all apply, and its memory grows
    only with the square root of the samples and the steps. `samples` must be concrete, such as
    `result.levels.samples`; with that result's key it uses the same paths. Each level is
    compiled separately.

    Unlike `estimate` and `greeks`, it has no error bar and no guard. Derivatives through a jump
    in the payoff, and second derivatives through a kink, are silently wrong.
    """
    check_sampler("sampler", sampler)
    words, counts = to_words(key), checked_samples(sampler, samples)
    return _sum_of_levels(
        unseen(sampler), words, counts, sampler.batch_size(batch_size), signature(sampler)
    )


def checked_samples(sampler: Sampler, samples: Any) -> tuple[int, ...]:
    if checks.is_traced(samples):
        raise TypeError("samples must be concrete: close over it, or make it a static tuple of jit")
    if np.ndim(samples) != 1 or not 0 < len(samples) <= sampler.traits().deepest + 1:
        raise ValueError(
            f"samples must list the paths on each of 1 to {sampler.traits().deepest + 1} levels, "
            f"got {samples!r}"
        )
    return tuple(
        checks.integer("samples", count, 1, 2**40) for count in np.asarray(samples).tolist()
    )


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _sum_of_levels(
    sampler: Sampler, key: Array, samples: tuple[int, ...], size: int, signature: str
) -> Array:
    means = (
        _mean_correction(
            sampler, fold(key, level), level, count, sampler.batch_size(min(size, count))
        )
        for level, count in enumerate(samples)
    )
    return sum(means, jnp.zeros(()))


def _mean_correction(sampler: Sampler, key: Array, level: int, count: int, size: int) -> Array:
    batches, spare = -(-count // size), -count % size

    def add(batch: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        fine, coarse = sampler.sample(key, level, batch, size)
        wanted = (batch < batches - 1) | (np.arange(size) < size - spare)
        # Sums about the first batch's mean keep float32 accurate over many batches.
        pivot = jax.lax.stop_gradient(jnp.where(batch == 0, jnp.mean(fine - coarse, -1), carry[0]))
        deviations = jnp.where(wanted, fine - coarse - pivot[..., None], 0)
        return pivot, carry[1] + jnp.sum(deviations, axis=-1) / float(count)

    zero = jnp.zeros(sampler.traits().shape)
    return jnp.add(*repeat(batches, add, (zero, zero)))

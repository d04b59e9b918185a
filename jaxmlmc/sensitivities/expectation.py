"""The multilevel estimate at a fixed allocation, as a pure JAX function."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import cached_jit
from jaxmlmc._support import books, checks
from jaxmlmc._support.loops import repeat
from jaxmlmc._support.progress import with_progress
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike, Index, Key, PyTree, Words
from jaxmlmc.noise.keys import fold, to_words
from jaxmlmc.samplers.kernel import Kernel, kernel_of
from jaxmlmc.samplers.protocol import Sampler, check_sampler

_MAX_COST = 1e12  # an hour or so on a CPU core
_ACCELERATOR_SPEED = 100  # a guess, in CPUs, that errs towards letting the work begin


@entry_point
@with_progress
def expectation(
    sampler: Sampler,
    key: Key,
    samples: ArrayLike,
    *,
    batch_size: int | None = None,
    max_cost: float | None = None,
) -> PyTree:
    """The multilevel estimate with a fixed number of samples on each level, as a pure function.

    So `jit`, `vmap`, `grad`, `jacfwd` and `jacrev` all apply, and its memory grows only with the
    square root of the samples and the steps. Each level is compiled separately.

    Unlike `estimate` and `greeks`, it has no error bar and no guard. Derivatives through a jump in
    the payoff, and second derivatives through a kink, are silently wrong.

    Args:
        sampler: one from `jaxmlmc.samplers`, other than `adaptive`.
        key: a JAX key.
        samples: the paths on each level, which must be concrete. With `result.levels.samples` and
            that result's key, it uses the same paths.
        batch_size: as in `estimate`.
        max_cost: in fine steps. The call cannot be interrupted, so it refuses this much work. By
            default that is 1e12 on a CPU and 1e14 elsewhere, with no limit under your own `jit`.

    Returns:
        An array shaped like the payoff, or a dict for a book.

    Raises:
        TypeError: if `samples` is traced, or the sampler is adaptive.
        ValueError: if the work would reach `max_cost`.

    Example:
        `jax.grad(lambda s0: jm.expectation(build(s0), key, [100_000, 10_000, 1000]))(100.0)`
    """
    check_sampler("sampler", sampler)
    kernel_of(sampler, 0)
    counts = checked_samples(sampler, samples)
    cost = sum(count * sampler.cost(level) for level, count in enumerate(counts))
    if max_cost is None:
        usual = _MAX_COST * (1 if jax.default_backend() == "cpu" else _ACCELERATOR_SPEED)
        max_cost = math.inf if cost >= usual and checks.is_under_jit() else usual
    if cost >= checks.positive("max_cost", max_cost, allow_infinite=True):
        raise ValueError(
            f"these samples would take {cost:.3g} steps, and max_cost is {max_cost:.3g}. Lower "
            "samples or raise max_cost."
        )
    return books.unpacked(
        sampler.traits().book, flat_expectation(sampler, key, samples, batch_size)
    )


def flat_expectation(
    sampler: Sampler, key: Key, samples: ArrayLike, batch_size: int | None = None
) -> Array:
    """`expectation` as one array, with the parts of a book end to end."""
    words, counts = to_words(key), checked_samples(sampler, samples)
    traits, levels = sampler.traits(), range(len(counts))
    kernels = [kernel_of(sampler, level) for level in (levels if traits.static_level else [0])]
    sizes = tuple(traits.batching.size(min(traits.batching.size(batch_size), n)) for n in counts)
    unnamed = [kernel.unnamed() for kernel in kernels]
    return cached_jit(_sum_of_levels, "samples", "sizes")(unnamed, words, counts, sizes)


def checked_samples(sampler: Sampler, samples: ArrayLike) -> tuple[int, ...]:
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


def _sum_of_levels(
    kernels: list[Kernel], key: Words, samples: tuple[int, ...], sizes: tuple[int, ...]
) -> Array:
    """`kernels` has one for each level, or one for all."""
    means = (
        _mean_correction(kernel, fold(key, level), level, count, size)
        for level, (kernel, count, size) in enumerate(zip(itertools.cycle(kernels), samples, sizes))
    )
    return sum(means, jnp.zeros(()))


def _mean_correction(kernel: Kernel, key: Words, level: int, count: int, size: int) -> Array:
    batches, spare = -(-count // size), -count % size

    def add(batch: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        fine, coarse = kernel.sample(key, level, batch, size)
        wanted = (batch < batches - 1) | (np.arange(size) < size - spare)
        # Sums about the first batch's mean keep float32 accurate over many batches.
        pivot = jax.lax.stop_gradient(jnp.where(batch == 0, jnp.mean(fine - coarse, -1), carry[0]))
        deviations = jnp.where(wanted, fine - coarse - pivot[..., None], 0)
        return pivot, carry[1] + jnp.sum(deviations, axis=-1) / float(count)

    zero = jnp.zeros(kernel.shape)
    return jnp.add(*repeat(batches, add, (zero, zero)))

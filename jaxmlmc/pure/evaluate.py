"""The multilevel estimate at a fixed allocation, with or without its error bar."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import cached_jit
from jaxmlmc._support import books, checks
from jaxmlmc._support.progress import with_progress
from jaxmlmc._support.settings import entry_point, working_device, x64_enabled
from jaxmlmc._support.types import ArrayLike, Function, Key, PyTree, Words
from jaxmlmc.noise.keys import to_words
from jaxmlmc.policy import POLICY
from jaxmlmc.pure import sums
from jaxmlmc.pure.derivatives import differentiable
from jaxmlmc.pure.guard import Checks
from jaxmlmc.pure.schedule import Kernels, Schedule
from jaxmlmc.results.evaluation import Evaluation
from jaxmlmc.results.result import Samples
from jaxmlmc.samplers.kernel import kernel_of
from jaxmlmc.samplers.protocol import Sampler, check_sampler
from jaxmlmc.statistics.bias import remaining_bias
from jaxmlmc.statistics.variance import guarded_error_variance

_MAX_TURNS = 2**31 - 1
_MAX_FLOAT32_TURNS = 2**22  # beyond which a sum of squares would stop growing


@entry_point
@with_progress
def evaluate(
    sampler: Sampler,
    key: Key,
    samples: ArrayLike,
    *,
    batch_size: int | None = None,
    max_cost: float | None = None,
) -> Evaluation:
    """The multilevel estimate and its error bar, with a fixed number of samples on each level.

    It is a pure function, so `jit`, `vmap`, `grad`, `scan` and `shard_map` all apply. It compiles
    once, whatever the number of levels. The error bar is that of `estimate`, but no safeguard runs,
    so plan the samples with one run of `estimate` at typical parameters.

    Derivatives of the value are pathwise. If the payoff jumps they come from Malliavin weights, as
    in `greeks`, or are refused. Second derivatives are refused unless the problem is smooth. The
    error bar counts as a constant.

    Args:
        sampler: one from `jaxmlmc.samplers`, other than `adaptive`.
        key: a JAX key.
        samples: the paths on each level, which must be concrete. With `result.samples` and that
            result's key, it uses the same paths. Sobol noise rounds each up to a multiple of 32.
        batch_size: as in `estimate`.
        max_cost: in fine steps. The call cannot be interrupted, so it refuses this much work. By
            default that is 1e12 on a CPU and 1e14 elsewhere, with no limit under your own `jit`.

    Returns:
        An `Evaluation`, whose `value`, `std_error` and `bias` are shaped like the payoff.

    Raises:
        TypeError: if `samples` is traced, or the sampler is adaptive.
        ValueError: if the work would reach `max_cost`, or a derivative would be wrong.

    Example:
        `jax.vmap(lambda s0, key: jm.evaluate(build(s0), key, result.samples))(spots, keys)`
    """
    sampler, schedule = planned(sampler, samples, batch_size, max_cost)
    check_precision(schedule)
    traits = sampler.traits()
    estimate = _with_error_bar(traits.refinement, traits.weak_order, traits.may_jump)
    return as_evaluation(sampler, estimated(estimate, sampler, key, schedule, Checks.ALL))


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
    """The value that `evaluate` gives, without the work of an error bar.

    First derivatives are guarded against jumps, as there. Second derivatives are not guarded:
    through a kink they are silently wrong, and a call's gamma comes out as zero.

    Args:
        sampler, key, samples, batch_size, max_cost: as in `evaluate`.

    Returns:
        An array shaped like the payoff, or a dict for a book.

    Raises:
        TypeError, ValueError: as in `evaluate`.

    Example:
        `jax.grad(lambda s0: jm.expectation(build(s0), key, [100_000, 10_000, 1000]))(100.0)`
    """
    sampler, schedule = planned(sampler, samples, batch_size, max_cost)
    (value,) = estimated(only_the_mean, sampler, key, schedule, Checks.JUMPS)
    return books.unpacked(sampler.traits().book, value)


def only_the_mean(kernels: Kernels, key: Words, schedule: Schedule) -> tuple[Array]:
    return (sums.mean(kernels, key, schedule),)


@functools.cache
def _with_error_bar(refinement: int, weak_order: float, may_jump: bool) -> Function:
    def estimate(kernels: Kernels, key: Words, schedule: Schedule) -> tuple[Array, Array, Array]:
        table = sums.table(kernels, key, schedule)._replace(may_jump=may_jump)
        eps = 0.0 if x64_enabled() else float(np.finfo(np.float32).eps)
        bias = remaining_bias(table, refinement, weak_order, eps).reported
        error = jnp.sqrt(guarded_error_variance(table).sum(axis=0))
        has_variance = min(schedule.counts) > 1
        return table.mean.sum(axis=0), error + (0 if has_variance else np.inf), jnp.asarray(bias)

    return estimate


def estimated(
    estimate: Function, sampler: Sampler, key: Key, schedule: Schedule, checks: Checks
) -> list[Array]:
    """The results of `estimate(kernels, key, schedule)`, with the parts of a book end to end."""
    traits = sampler.traits()
    levels = range(len(schedule.counts) if traits.static_level else 1)
    kernels = [kernel_of(sampler, level).unnamed() for level in levels]
    compiled = cached_jit(differentiable, "estimate", "schedule", "checks")
    found = compiled(estimate, kernels, to_words(key), schedule, checks)
    return [x.reshape(traits.shape) for x in found]


def as_evaluation(sampler: Sampler, found: list[Array]) -> Evaluation:
    traits = sampler.traits()
    value, error, bias = (books.unpacked(traits.book, x) for x in found)
    return Evaluation(value, error, bias, traits.replicates)


def planned(
    sampler: Sampler,
    samples: ArrayLike,
    batch_size: int | None = None,
    max_cost: float | None = None,
) -> tuple[Sampler, Schedule]:
    """The sampler and the schedule for the arguments of `evaluate`."""
    check_sampler("sampler", sampler)
    kernel_of(sampler, 0)
    sampler = _as_planned(sampler, samples)
    schedule = Schedule.of(sampler, checked_samples(sampler, samples), batch_size=batch_size)
    check_cost(schedule, max_cost)
    return sampler, schedule


def _as_planned(sampler: Sampler, samples: ArrayLike) -> Sampler:
    """`auto` has no pilot under `jit`, so it takes the levels of the run that gave the samples."""
    choices = samples.choices if isinstance(samples, Samples) else ()
    by_pilots = {"split", "tilt", "graded", "times", "averaged", "horizon"}
    had_a_pilot = not by_pilots.isdisjoint(dict(choices))
    return sampler.following(choices) if had_a_pilot else sampler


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


def check_cost(schedule: Schedule, max_cost: float | None) -> None:
    cost = float(np.sum(np.multiply(schedule.counts, schedule.costs) * schedule.chances))
    if max_cost is None:
        usual = POLICY.pure.max_cost[working_device().platform != "cpu"]
        max_cost = math.inf if cost >= usual and checks.is_under_jit() else usual
    if cost >= checks.positive("max_cost", max_cost, allow_infinite=True):
        raise ValueError(
            f"these samples would take {cost:.3g} steps, and max_cost is {max_cost:.3g}. Lower "
            "samples or raise max_cost."
        )
    if schedule.turns.sum() > _MAX_TURNS:
        raise ValueError("these samples need over 2^31 batches. Raise batch_size.")


def check_precision(schedule: Schedule) -> None:
    if schedule.turns.max() > _MAX_FLOAT32_TURNS and not x64_enabled():
        raise ValueError(
            "float32 cannot sum the variance of over 2^22 batches on a level. Raise batch_size, or "
            "enable x64."
        )

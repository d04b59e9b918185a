"""The independent-sum estimator of Rhee and Glynn, whose levels are random.

Each of N samples reaches level l with a chance P_l, and its correction there is weighed by 1 / P_l.
We stratify that, after Vihola, *Unbiased estimators and multilevel Monte Carlo*: a level that
expects N P_l >= 1 samples gets just so many, and any other is taken with the chance N P_l.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxmlmc._support import checks
from jaxmlmc._support.progress import with_progress
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import Key, Words
from jaxmlmc.policy import POLICY
from jaxmlmc.pure import sums
from jaxmlmc.pure.evaluate import as_evaluation, check_cost, check_precision, estimated
from jaxmlmc.pure.guard import Checks
from jaxmlmc.pure.schedule import Kernels, Schedule
from jaxmlmc.results.evaluation import Evaluation
from jaxmlmc.samplers.kernel import kernel_of
from jaxmlmc.samplers.protocol import Sampler, check_sampler


@entry_point
@with_progress
def unbiased(
    sampler: Sampler,
    key: Key,
    samples: int,
    *,
    beta: float = 2.0,
    max_level: int | None = None,
    batch_size: int | None = None,
    max_cost: float | None = None,
) -> Evaluation:
    """An estimate on random levels, whose value and gradient have no bias from the time steps.

    It is for stochastic optimisation, where a bias would move the optimum but noise averages out.
    It is a pure function, and its derivatives are guarded like those of `evaluate`.

    A sample reaches a level of step h with a chance like h^((beta + 1) / 2). The variance and the
    expected cost are then both finite if beta > 1: Rhee and Glynn, *Unbiased estimation with square
    root convergence for SDE models*, section 3. The paths of one level run side by side, and each
    level is rounded up to whole batches.

    Args:
        sampler: one from `jaxmlmc.samplers`, other than `adaptive`.
        key: a JAX key.
        samples: how many, as a concrete integer. Each has a path on level 0.
        beta: the rate at which the corrections' variance falls, which `diagnose` measures. Too
            high a value biases nothing, but makes the noise heavy-tailed and `std_error` too small
            in most calls. Give 1 for Euler's scheme with noise that depends on the state.
        max_level: the deepest level that it can draw, whose bias remains. By default that level
            has 65,536 times the steps of level 0, and at most 2^24. It is 8 for `custom`, which
            compiles each level, and 0 if steps are exact.
        batch_size, max_cost: as in `evaluate`. It is the expected cost that counts.

    Returns:
        An `Evaluation`, whose `bias` is zero.

    Raises:
        TypeError: if `samples` is not a concrete integer, or the sampler is adaptive.
        ValueError: if the work would reach `max_cost`, or a derivative would be wrong.

    Example:
        `jax.grad(lambda weights: jm.unbiased(build(weights), key, 256).value)(weights)`
    """
    check_sampler("sampler", sampler)
    kernel_of(sampler, 0)
    schedule = random_schedule(sampler, samples, beta, max_level, batch_size)
    check_cost(schedule, max_cost)
    check_precision(schedule)
    return as_evaluation(sampler, estimated(_with_error_bar, sampler, key, schedule, Checks.ALL))


def random_schedule(
    sampler: Sampler,
    samples: int,
    beta: float = 2.0,
    max_level: int | None = None,
    batch_size: int | None = None,
) -> Schedule:
    """The schedule for the arguments of `unbiased`."""
    traits, policy = sampler.traits(), POLICY.pure
    samples, beta = checks.integer("samples", samples, 1, 2**40), checks.positive("beta", beta)
    if max_level is None:
        finest = policy.compiled_refinement if traits.static_level else policy.refinement
        max_level = 0 if traits.is_exact else max(1, round(math.log(finest, traits.refinement)))
        max_level = min(max_level, traits.deepest)
    levels = range(1 + checks.integer("max_level", max_level, 0, traits.deepest))
    # The best shares are sqrt(variance / cost).
    variance = lambda level: float(traits.refinement) ** (-beta * level)
    expected = [samples * (variance(n) * sampler.cost(0) / sampler.cost(n)) ** 0.5 for n in levels]
    counts = tuple(max(2, math.ceil(x)) for x in expected)  # two give a variance
    chances = tuple(min(1.0, max(x, 2.0**-32)) for x in expected)
    return Schedule.of(sampler, counts, chances, batch_size).filled()


def _with_error_bar(kernels: Kernels, key: Words, schedule: Schedule) -> tuple[Array, ...]:
    """The variance is that of Horvitz and Thompson: a level's own, and that of its being taken."""
    table, weights = sums.table(kernels, key, schedule), schedule.weights()[:, None]
    terms = weights * table.mean
    variance = (weights * table.error_variance + (1 - 1 / weights) * terms**2).sum(axis=0)
    return terms.sum(axis=0), jnp.sqrt(variance), jnp.zeros(variance.shape)

"""The convergence table."""

import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.progress import Progress
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import Executor, Key
from jaxmlmc.estimators import advice
from jaxmlmc.estimators.options import DEFAULT_MAX_COST
from jaxmlmc.results.result import Diagnosis
from jaxmlmc.runtime.execution import check_executor
from jaxmlmc.runtime.run import Run, concrete_key
from jaxmlmc.safeguards.adaptive_meshes import unfinished
from jaxmlmc.samplers.protocol import Sampler


@entry_point
def diagnose(
    sampler: Sampler,
    *,
    key: Key,
    levels: int,
    samples: int,
    max_cost: float = DEFAULT_MAX_COST,
    batch_size: int | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Diagnosis:
    """Measure how a sampler converges: the moments, the consistency and the rates of its levels.

    Args:
        sampler: one from `jaxmlmc.samplers`.
        key: a JAX key.
        levels: the finest level. Every level from 0 to this one is sampled.
        samples: on each level, rounded up to whole batches.
        max_cost, batch_size, progress, executor: as in `estimate`.

    Returns:
        A `Diagnosis`.

    Raises:
        ValueError: if the work would exceed `max_cost`.

    Example:
        `print(jm.diagnose(sampler, key=key, levels=5, samples=100_000))`
    """
    words, traits = concrete_key(sampler, key), sampler.traits()
    levels = checks.integer("levels", levels, 0, traits.deepest)
    samples = checks.integer("samples", samples, 2)
    check_executor(executor)
    if batch_size is None and samples < traits.batching.size():
        batch_size = samples
    run = Run(words, traits.batching.size(batch_size), traits, np.full(1, np.inf))
    batches = run.batches_for(samples)
    if traits.replicates:
        batches = 1 << (batches - 1).bit_length()
    run.targets = [batches] * (levels + 1)

    cost = _projected_cost(sampler, run, checks.positive("max_cost", max_cost, allow_infinite=True))
    with Progress(progress) as bar:
        run.advance(sampler, executor, lambda: bar.update(run.cost, cost, f"levels 0-{levels}"))
    return _diagnosis(sampler, run)


def _projected_cost(sampler: Sampler, run: Run, max_cost: float) -> float:
    """The cost of all levels. It raises as soon as that is too high, as each may need a pilot."""
    cost, samples = 0.0, run.targets[0] * run.batch_size
    for level in range(len(run.targets)):
        if (cost := cost + samples * sampler.cost(level)) > max_cost:
            raise ValueError(
                f"levels={len(run.targets) - 1} with samples={samples:,} has a projected cost of "
                f"at least {cost:.3g} steps, beyond max_cost = {max_cost:.3g}"
            )
    return cost


def _diagnosis(sampler: Sampler, run: Run) -> Diagnosis:
    table, result = run.table(), run.result()
    consistency = table.consistency()
    notes = [
        advice.jumps(table, sampler),
        advice.instability(table, sampler),
        unfinished(run.levels, run.asked),
    ]
    for note in filter(None, notes):
        checks.warn(note)
    if consistency.max() > 1:
        level = int(np.argmax(consistency.max(axis=1)))
        notes.append(
            f"Consistency exceeds 1 on level {level}: its coarse values may not have the mean of "
            "the fine values below. Chance does this to one entry in 400, so repeat with more "
            "samples."
        )
    shaped = consistency.reshape(result.levels.mean.shape)
    return Diagnosis(result.levels, result.rates, shaped, tuple(filter(None, notes)))

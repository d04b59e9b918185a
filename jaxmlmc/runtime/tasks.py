"""The unit of work that threads and workers do."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import jax

from jaxmlmc._backend import own_stream
from jaxmlmc._support.settings import Settings, entry_point
from jaxmlmc._support.types import Device, Words
from jaxmlmc.samplers.protocol import Level
from jaxmlmc.statistics.moments import Moments

Results = list[tuple[int, Moments]]  # each with its level


class Job(NamedTuple):
    """What all the tasks of a round share."""

    levels: tuple[Level, ...]  # distinct ones
    size: int
    replicates: int
    settings: Settings


class Task(NamedTuple):
    which: int  # of the job's `levels`
    key: Words  # the level's
    level: int
    batches: range
    cost: float  # of one sample


@entry_point
def work(job: Job, tasks: Iterable[Task], device: Device | None = None) -> Results:
    def moments(task: Task) -> Moments:
        sums = job.levels[task.which].run(task.key, task.level, task.batches, job.size)
        return Moments.from_sums(sums, job.replicates, task.cost)

    placed = contextlib.nullcontext() if device is None else jax.default_device(device)
    with job.settings.applied(), placed, own_stream():
        return [(task.level, moments(task)) for task in tasks]

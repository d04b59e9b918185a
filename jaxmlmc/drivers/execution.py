"""Where batches run: local threads and devices, an executor, or a Dask cluster.

The cut into tasks depends only on the sampler, and results come back in order, so the numbers
do not depend on who computed them.
"""

import collections
import contextlib
import functools
import itertools
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmlmc.noise.threefry import fold
from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.statistics.moments import Moments
from jaxmlmc.support import checks
from jaxmlmc.support.compiling import own_stream

# A remote bundle holds at most about a second of work, and a round makes at least 64 if it can.
_BUNDLE = 64
_REMOTE_WINDOW = 1024


class Job(NamedTuple):
    sampler: Sampler
    size: int
    signature: str
    x64: bool


class Task(NamedTuple):
    key: np.ndarray  # the level's
    level: int
    batches: range


def _work(job: Job, tasks: Iterable[Task], device: Any = None) -> list[tuple[int, Moments]]:
    # JAX's settings belong to a thread, so the caller's must be carried here.
    placed = contextlib.nullcontext() if device is None else jax.default_device(device)
    with jax.enable_x64(job.x64), placed, own_stream():
        replicates = job.sampler.traits().replicates
        run = lambda task: job.sampler.run(
            task.key, task.level, task.batches, job.size, job.signature
        )
        return [(task.level, Moments.from_sums(run(task), replicates)) for task in tasks]


# The same functions must come back for each bundle, or a worker would compile every time.
_unpickled = functools.lru_cache(maxsize=8)(pickle.loads)


def _work_remotely(payload: bytes, tasks: list[Task]) -> list[tuple[int, Moments]]:
    return _work(_unpickled(payload), tasks)


def _pickled(job: Job) -> bytes:
    with contextlib.suppress(ImportError):
        return checks.require("cloudpickle", "cluster").dumps(job)
    try:
        return pickle.dumps(job)
    except (pickle.PicklingError, AttributeError):  # a lambda, so say what to install
        return checks.require("cloudpickle", "cluster").dumps(job)


def check_executor(executor: Any) -> None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, got {executor!r}"
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "executor forks its workers, which deadlocks JAX. Create it with "
            'mp_context=multiprocessing.get_context("spawn").'
        )


def _in_order(futures: Iterator[Future], window: int) -> Iterator[tuple[int, Moments]]:
    pending: collections.deque[Future] = collections.deque()
    try:
        while True:
            pending.extend(itertools.islice(futures, window - len(pending)))
            if not pending:
                return
            yield from pending[0].result()
            pending.popleft()
    finally:
        for future in pending:
            future.cancel()


def _locally(job: Job, tasks: Iterator[Task]) -> Iterator[tuple[int, Moments]]:
    devices: list[Any] = jax.local_devices()
    if devices[0].platform != "cpu":
        threads = 2 * len(devices)  # one feeds the device while the other merges
    else:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        threads = max((cores or 1) + 1, len(devices))  # the spare one covers the others' waits
    places = itertools.cycle(devices if len(devices) > 1 else [None])
    pool = ThreadPoolExecutor(threads)
    try:
        yield from _in_order(
            (pool.submit(_work, job, [t], next(places)) for t in tasks), 8 * threads
        )
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def execute(
    job: Job, key: np.ndarray, wanted: list[range], executor: Any
) -> Iterator[tuple[int, Moments]]:
    """(level, moments) for the batches `wanted[level]`, level by level and in batch order."""
    strides = [job.sampler.batches_per_call(level, job.size) for level in range(len(wanted))]
    tasks = (
        Task(level_key, level, batches[start : start + stride])
        for level, (batches, stride) in enumerate(zip(wanted, strides))
        if batches
        for level_key in [fold(key, level)]
        for start in range(0, len(batches), stride)
    )
    if executor is None:
        return _locally(job, tasks)

    submit: Callable[[list[Task]], Future]
    if isinstance(executor, ThreadPoolExecutor):
        submit, bundle = lambda tasks: executor.submit(_work, job, tasks), 1
    else:
        # Dask would otherwise hash every argument to look for equal tasks.
        options = {"pure": False} if hasattr(executor, "get_executor") else {}
        submit = functools.partial(executor.submit, _work_remotely, _pickled(job), **options)
        count = sum(len(batches) / stride for batches, stride in zip(wanted, strides))
        bundle = int(np.clip(count // _BUNDLE, 1, _BUNDLE))
    bundles = iter(lambda: list(itertools.islice(tasks, bundle)), [])
    return _in_order(map(submit, bundles), _REMOTE_WINDOW)

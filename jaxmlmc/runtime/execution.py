"""Where batches run: local threads and devices, other hosts, an executor, or a Dask cluster.

The cut into tasks depends only on the sampler and the round, and results come back in order, so
the numbers do not depend on who computed them.
"""

import collections
import functools
import itertools
import math
import os
import weakref
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxmlmc._support.settings import Settings, default_device, is_for_an_accelerator
from jaxmlmc._support.types import Device, Function, Words
from jaxmlmc.noise.keys import fold
from jaxmlmc.policy import POLICY
from jaxmlmc.runtime import hosts
from jaxmlmc.runtime.serialization import serialize, work_on_serialized
from jaxmlmc.runtime.tasks import Job, Task, work
from jaxmlmc.samplers.batching import calls, tasks_by_cost
from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.statistics.moments import Moments

# A remote bundle holds at most about a second of work, and a round makes at least 64 if it can.
_BUNDLE, _FEWEST_BUNDLES = 16, 64
_REMOTE_WINDOW = 1024  # bundles in flight: enough for a large cluster, and little to cancel
_PATIENCE = 0.25  # seconds between looks at the clock, well within the slack of `max_time`
_LOCAL_WINDOW = 8  # tasks in flight for each thread, so that none waits for a slow neighbour
_PIECE = 2**22  # bytes. Dask warns of a task that holds much more.

Stream = Generator[tuple[int, Moments], None, None]
Submit = Callable[[list[Task], bool], Future]  # of a bundle, and whether to send the large arrays

# For each Dask client, the futures of the latest job's large arrays.
_on_cluster: weakref.WeakKeyDictionary[Any, dict[str, Any]] = weakref.WeakKeyDictionary()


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


def execute(
    sampler: Sampler,
    size: int,
    key: Words,
    wanted: list[range],
    executor: Any,
    waiting: Callable[[], None] = lambda: None,
) -> Stream:
    """Run the batches `wanted[level]`, and yield (level, moments) in the order of both.

    `waiting` is called several times a second while a task takes long.
    """
    traits, busy = sampler.traits(), [level for level, batches in enumerate(wanted) if batches]
    costs = [sampler.cost(level) for level in range(len(wanted))]
    strides = [traits.batching.per_call(cost, size) for cost in costs]
    owners = busy if traits.static_level else [0]
    job = Job(tuple(map(sampler.on, owners)), size, traits.replicates, Settings.current())
    jax.tree.leaves(job.levels)  # any tracing for these settings happens here, on the user's thread

    keys = {level: fold(key, level) for level in busy}
    which = lambda level: owners.index(level) if traits.static_level else 0
    most = max(1, POLICY.external.floats // (size * math.prod(traits.shape)))
    cut = tasks_by_cost(wanted, costs, most) if traits.is_external else calls(wanted, strides)
    tasks = (Task(which(n), keys[n], n, batches, costs[n]) for n, batches in cut)
    if executor is None and traits.is_external:  # other people's code may not be safe on threads
        yield from (result for task in tasks for result in work(job, [task]))
    elif executor is None:
        own = functools.partial(work, job)
        yield from _locally(hosts.shared(own, sampler, len(wanted), job, waiting), tasks, waiting)
    elif isinstance(executor, ThreadPoolExecutor):
        device = default_device()
        submit = lambda bundle, _: executor.submit(work, job, bundle, device)
        yield from _in_order(submit, _bundles(tasks, 1), _REMOTE_WINDOW, waiting)
    elif busy:
        usual_calls = sum(len(wanted[level]) / strides[level] for level in busy)
        count = 0 if traits.is_external else usual_calls / POLICY.batches.long_call
        bundles = _bundles(tasks, int(np.clip(count // _FEWEST_BUNDLES, 1, _BUNDLE)))
        remotely = _to_dask if hasattr(executor, "get_executor") else _to_processes
        yield from _in_order(remotely(executor, job), bundles, _REMOTE_WINDOW, waiting)


def _bundles(tasks: Iterator[Task], size: int) -> Iterator[list[Task]]:
    return iter(lambda: list(itertools.islice(tasks, size)), [])


def _awaited(future: Future, waiting: Callable[[], None]) -> Any:
    while True:
        try:
            return future.result(timeout=_PATIENCE)
        except TimeoutError:
            if future.done():  # the error may be the task's own
                return future.result()
        waiting()


def _in_order(
    submit: Submit, bundles: Iterator[list[Task]], window: int, waiting: Callable[[], None]
) -> Stream:
    pending: collections.deque[list[Any]] = collections.deque()  # of [bundle, future]
    try:
        while True:
            more = itertools.islice(bundles, window - len(pending))
            pending.extend([bundle, submit(bundle, False)] for bundle in more)
            if not pending:
                return
            if (results := _awaited(pending[0][1], waiting)) is not None:
                yield from results
                pending.popleft()
                continue
            # A worker lacks the large arrays. They go with one bundle, and the rest try again.
            pending[0][1] = submit(pending[0][0], True)
            pending[0][1].result()
            for entry in pending:
                if entry[1].done() and entry[1].result() is None:
                    entry[1] = submit(entry[0], False)
    finally:
        for _, future in pending:
            future.cancel()


def _locally(work: Function, tasks: Iterator[Task], waiting: Callable[[], None]) -> Stream:
    chosen = default_device()
    devices: list[Device] = jax.local_devices() if chosen is None else [chosen]
    if is_for_an_accelerator():
        threads = 2 * len(devices)  # one dispatches the next call while the other reads the last
    else:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        threads = max((cores or 1) + 1, len(devices))  # the spare one covers the others' waits
    places = itertools.cycle(devices if len(devices) > 1 else [chosen])
    pool = ThreadPoolExecutor(threads)
    try:
        submit = lambda bundle, _: pool.submit(work, bundle, next(places))
        window = _LOCAL_WINDOW * threads * jax.process_count()
        yield from _in_order(submit, _bundles(tasks, 1), window, waiting)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _to_processes(executor: Any, job: Job) -> Submit:
    serialized, large = serialize(job, default_device())
    whole = {name: [data] for name, data in large.items()}
    return lambda bundle, with_arrays: executor.submit(
        work_on_serialized, serialized, bundle, whole if with_arrays else {}
    )


def _to_dask(client: Any, job: Job) -> Submit:
    """Large arrays are tasks' results. Dask takes them to each worker, and restores lost ones."""
    serialized, large = serialize(job, default_device())

    def upload(data: bytes) -> list[Future]:
        pieces = (data[start : start + _PIECE] for start in range(0, len(data), _PIECE))
        return [client.submit(bytes, piece, pure=False) for piece in pieces]

    known = _on_cluster.get(client, {})
    alive = lambda name: name in known and not any(piece.cancelled() for piece in known[name])
    futures = {name: known[name] if alive(name) else upload(large[name]) for name in large}
    _on_cluster[client] = futures
    # Without `pure`, Dask would hash every argument to look for equal tasks.
    return lambda bundle, _: client.submit(
        work_on_serialized, serialized, bundle, futures, pure=False
    )

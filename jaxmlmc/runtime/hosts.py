"""Sharing a run's tasks among the processes of `jax.distributed`.

A task is named by all that decides its result. The first process to reach it does it and posts the
result, and the others read that. Each then merges the same results in the same order, and so makes
the same plan. None ever waits for one that has not come, so they may also make different calls.
"""

import pickle
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

from jaxmlmc._backend.board import Board, shared_board
from jaxmlmc._support.digests import digest
from jaxmlmc._support.settings import working_device
from jaxmlmc._support.types import Function
from jaxmlmc.runtime.identity import Identity, is_opaque
from jaxmlmc.runtime.tasks import Job, Results, Task
from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.statistics.moments import Moments

Found = TypeVar("Found")

_PATIENCE = 0.25  # seconds between looks at the clock, and at whether a claim still stands


def shared(
    work: Function, sampler: Sampler, levels: int, job: Job, waiting: Callable[[], None]
) -> Function:
    """`work(tasks, device)` for a job on so many levels, but done by only one of the processes."""
    if (board := _board_for(sampler)) is None:
        return work
    problem = Identity.of(sampler, levels), job.size, job.settings, working_device().device_kind
    of_the_job = digest(repr(problem), jax.tree.leaves(job.levels))

    def once(tasks: list[Task], *place: object) -> Results | Iterator[tuple[int, Moments]]:
        name, compute = digest(f"{of_the_job} {tasks}"), lambda: work(tasks, *place)
        if board.claim(name):
            return _posted(board, name, compute)
        # The thread goes on to the next task. Whoever merges the results waits for this one.
        return _when_wanted(lambda: _from_anyone(board, name, compute, waiting))

    return once


def as_on_the_first(sampler: Sampler, call: object, value: Found) -> Found:
    """The `value` of the first process to get here with this sampler and this `call`."""
    if (board := _board_for(sampler)) is None:
        return value
    name = digest(repr((Identity.of(sampler), call)))
    return _from_anyone(board, name, lambda: value, lambda: None)


def _board_for(sampler: Sampler) -> Board | None:
    """A callback may do something else in each process, so its results are not shared."""
    board = shared_board()
    return None if board is None or is_opaque(sampler) or sampler.traits().is_external else board


def _posted(board: Board, name: str, compute: Callable[[], Found]) -> Found:
    try:
        found = compute()
    except BaseException:
        board.release(name)
        raise
    board.post(name, pickle.dumps(found))
    return found


def _from_anyone(
    board: Board, name: str, compute: Callable[[], Found], waiting: Callable[[], None]
) -> Found:
    while not board.claim(name):
        if (data := board.read(name, _PATIENCE)) is not None:
            return pickle.loads(data)
        waiting()
    return _posted(board, name, compute)


def _when_wanted(results: Callable[[], Results]) -> Iterator[tuple[int, Moments]]:
    yield from results()

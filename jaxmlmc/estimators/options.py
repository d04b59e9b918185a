"""The keyword arguments that the drivers share, and the run that they continue."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.types import Executor, Words
from jaxmlmc.estimators.deadline import Deadline
from jaxmlmc.runtime import checkpoint as checkpoints
from jaxmlmc.runtime.execution import check_executor
from jaxmlmc.runtime.run import Asked, History, Run
from jaxmlmc.samplers.protocol import MAX_LEVEL, Changes, Choices

DEFAULT_MAX_LEVEL, DEFAULT_MAX_COST = 20, 1e11
MAPS = "anchor", "controls"
_CHANGEABLE = ("x64", "split", "averaged", "times", "areas", "tilt", "gradient", *MAPS)


class Options(NamedTuple):
    max_level: int
    max_cost: float
    deadline: Deadline
    batch_size: int | None
    executor: Executor | None
    path: Path | None
    source: str  # of the earlier run, for messages
    earlier: Run | None
    safeguards: bool = True
    choices: Choices = ()  # that the sampler is to follow: an earlier run's, or a safeguard's
    promoted: bool = False  # whether to run in float64, though the user has not enabled x64
    maps: Changes = {}  # the numbers of an earlier run's maps, or a safeguard's
    changeable: tuple[str, ...] = _CHANGEABLE
    # For the stages of a quantile.
    min_level: int = 0
    free_looks: float = 1.0
    asked: Asked | None = None
    history: History | None = None

    @classmethod
    def checked(
        cls,
        *,
        max_level: int,
        max_cost: float,
        max_time: float | None,
        executor: Executor | None,
        safeguards: bool,
        key: Words | None = None,
        batch_size: int | None = None,
        resume: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> "Options":
        check_executor(executor)
        path = None if checkpoint is None else checkpoints.as_path("checkpoint", checkpoint)
        if path is not None:
            checks.writable("checkpoint", path)
        source, earlier = _earlier_run(key, resume, path)
        return cls(
            checks.integer("max_level", max_level, 0, MAX_LEVEL),
            checks.positive("max_cost", max_cost, allow_infinite=True),
            Deadline(max_time),
            None if batch_size is None else checks.integer("batch_size", batch_size, 1),
            executor,
            path,
            source,
            earlier,
            checks.choice("safeguards", safeguards, (False, True)),
            () if earlier is None else earlier.traits.choices,
            earlier is not None and earlier.promoted,
            {} if earlier is None else earlier.maps,
        )


def _earlier_run(key: Words | None, resume: Any, path: Path | None) -> tuple[str, Run | None]:
    if resume is not None and getattr(getattr(resume, "_run", None), "identity", None) is None:
        raise TypeError(
            f"resume must come from an earlier run or from load; got {type(resume).__name__}"
        )
    if path is None or not path.exists():
        return "resume", None if resume is None else resume._run
    source, stored = f"the checkpoint {path}", checkpoints.read(path)
    if key is None or not np.array_equal((stored.history or stored).key, key):
        raise ValueError(f"{source} comes from another key. It was left as it is.")
    if resume is not None and resume.cost > stored.final_result().cost:
        raise ValueError(f"{source} holds fewer samples than resume. Pass only one of them.")
    return source, stored

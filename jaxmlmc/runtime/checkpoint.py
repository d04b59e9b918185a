"""Checkpoints: a run's state as a small JSON file. docs/checkpoint-format.md describes it."""

import contextlib
import hashlib
import json
import math
import os
import time
from pathlib import Path

import numpy as np

from jaxmlmc._support.books import Contents
from jaxmlmc._support.types import PyTree
from jaxmlmc.results.result import Result, Subject
from jaxmlmc.results.status import Status, Verdict
from jaxmlmc.runtime.compat.states import upgraded
from jaxmlmc.runtime.identity import VERSION, Identity
from jaxmlmc.runtime.run import History, Run, Stage
from jaxmlmc.samplers.batching import Batching
from jaxmlmc.samplers.protocol import Missed, Traits, View
from jaxmlmc.statistics.moments import Moments

FORMAT = "jaxmlmc checkpoint"
_PAUSES = (0.02, 0.2)  # seconds, before a failed save is tried again
_TRAITS = ("shape", "refinement", "weak_order", "replicates", "may_jump")


def _checksum(state: PyTree) -> str:
    return hashlib.sha256(json.dumps(state, sort_keys=True).encode()).hexdigest()


def _plain(value: PyTree) -> PyTree:
    """Arrays as lists. JSON has no NaN or infinity, so those become strings."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    value = value.item() if isinstance(value, np.generic) else value
    return repr(value) if isinstance(value, float) and not math.isfinite(value) else value


def _encode(run: Run) -> dict[str, PyTree]:
    assert run.identity is not None
    state = {
        "problem": run.identity._asdict(),
        "key": run.key,
        "batch_size": run.batch_size,
        **{name: getattr(run.traits, name) for name in _TRAITS},
        "book": run.traits.book,
        "choices": dict(run.traits.choices),
        "tol": run.tol,
        "status": run.verdict.status.value,
        "message": run.verdict.message,
        "promoted": run.promoted,
        "revisable": run.revisable,
        "remark": run.remark,
        "missed": run.missed,
        "targets": run.targets,
        "levels": [level._asdict() for level in run.levels],
        "view": run.traits.view,
        "maps": run.maps,
        "answer": run.answer,
        "history": run.history and _encode_history(run.history),
    }
    return _plain(state)


def _encode_history(history: History) -> dict[str, PyTree]:
    stages = [stage._replace(run=stage.run and _encode(stage.run)) for stage in history.stages]  # type: ignore[arg-type]
    verdict = history.verdict.status.value, history.verdict.message
    return history._asdict() | {
        "stages": stages,
        "revised": dict(history.revised),
        "verdict": verdict,
    }


def _array(stored: PyTree, kind: type = float) -> PyTree:
    return None if stored is None else np.array(stored, kind)


def _book(stored: PyTree) -> Contents:
    return tuple((tuple(keys), tuple(shape)) for keys, shape in stored)


def _decode_history(stored: dict[str, PyTree]) -> History:
    name, axis, points, shape = stored["subject"]
    return History(
        np.array(stored["key"], np.uint32),
        Subject(name, axis, _array(points), tuple(shape)),
        tuple(stored["revised"].items()),
        tuple(
            Stage(_array(tol), level, run and _decode(run)) for tol, level, run in stored["stages"]
        ),
        _array(stored["answer"]),
        _array(stored["entries"], int),
        Verdict(Status(stored["verdict"][0]), stored["verdict"][1]),
    )


def _decode(state: dict[str, PyTree]) -> Run:
    view, history = state.get("view"), state.get("history")
    traits = Traits(
        tuple(state["shape"]),
        Batching.of(1, 1),  # a run that continues has the sampler's
        state["refinement"],
        float(state["weak_order"]),
        replicates=state["replicates"],
        book=_book(state["book"]),
        view=view and View(view[0], tuple(view[1]), _book(view[2])),
        choices=tuple(state["choices"].items()),
        may_jump=state.get("may_jump", False),
    )

    def moments(stored: dict[str, PyTree]) -> Moments:
        arrays: PyTree = {
            name: np.array(stored[name], float) for name in ("mean", "centred", "replicates")
        }
        arrays["replicates"] = arrays["replicates"].reshape(-1, math.prod(traits.shape))
        return Moments(**stored | arrays)

    return Run(
        np.array(state["key"], np.uint32),
        state["batch_size"],
        traits,
        np.array(state["tol"], float),
        Identity(**state["problem"]),
        [moments(level) for level in state["levels"]],
        state["targets"],
        Verdict(Status(state["status"]), state["message"]),
        Missed(*(np.array(share, float) for share in state["missed"])),
        state["remark"],
        state["promoted"],
        state["revisable"],
        maps=state.get("maps", {}),
        answer=_array(state.get("answer")),
        history=history and _decode_history(history),
    )


def as_path(name: str, value: PyTree) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a file's path, got {value!r}")
    return Path(value).expanduser().resolve()


def save(path: Path, run: Run) -> None:
    state = _encode(run)
    document = {"format": FORMAT, "version": VERSION, "checksum": _checksum(state), "state": state}
    for pause in _PAUSES:
        with contextlib.suppress(OSError):  # a scanner or a network file system may hold the file
            return _replace(path, document)
        time.sleep(pause)
    _replace(path, document)


def _replace(path: Path, document: PyTree) -> None:
    """Replace the file in one move, so that a crash leaves the old state or the new one."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("w", encoding="utf-8") as file:
            json.dump(document, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def read(path: Path) -> Run:
    damaged = f"the checkpoint {path} is damaged, or is not a jaxmlmc checkpoint"
    try:
        document = json.loads(path.read_bytes())
        if document["format"] != FORMAT:
            raise ValueError("its format field is wrong")
        if document["version"] <= VERSION:
            if document["version"] < 1 or document["checksum"] != _checksum(document["state"]):
                raise ValueError("its version or checksum is wrong")
            state, version = document["state"], document["version"]
            return _decode(state if version == VERSION else upgraded(state, version))
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{damaged} ({type(error).__name__}: {error})") from None
    raise ValueError(
        f"the checkpoint {path} has format version {document['version']}, from a newer jaxmlmc; "
        f"this one reads up to version {VERSION}. Upgrade jaxmlmc."
    )


def load(path: str | os.PathLike[str]) -> Result:
    """Read the result in a checkpoint, finished or not.

    Args:
        path: a file that `checkpoint=` wrote, in this release or an earlier one.

    Returns:
        A `Result`, which can be passed to `resume`.

    Raises:
        ValueError: if the file is damaged, or comes from a newer release.

    Example:
        `jm.load("run.json").value`
    """
    return read(as_path("path", path)).final_result()

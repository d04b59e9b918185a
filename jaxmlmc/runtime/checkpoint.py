"""Checkpoints: a run's state as a small JSON file. docs/long-runs.md gives the format."""

import contextlib
import hashlib
import json
import math
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from jaxmlmc.report.results import Result
from jaxmlmc.report.status import Status, Verdict
from jaxmlmc.runtime.identity import Identity
from jaxmlmc.runtime.run import Run
from jaxmlmc.samplers.adaptive import version1
from jaxmlmc.samplers.batching import Batching
from jaxmlmc.samplers.protocol import Missed, Traits
from jaxmlmc.statistics.moments import Moments

FORMAT, VERSION = "jaxmlmc checkpoint", 2
_PAUSES = (0.02, 0.2)  # seconds, before a failed save is tried again
_TRAITS = ("shape", "refinement", "weak_order", "replicates")
# The first files held only a message. The first of these phrases in it tells the status.
_PHRASES = {
    "was interrupted": Status.INTERRUPTED,
    "max_time": Status.MAX_TIME,
    "unstable": Status.UNSTABLE,
    "adaptive meshes": Status.MAX_STEPS,
    "max_level": Status.MAX_LEVEL,
    "projected cost": Status.MAX_COST,
    "too slowly": Status.SLOW_CONVERGENCE,
    "cannot resolve": Status.ROUNDING,
    "cannot hold": Status.ROUNDING,
}


def _status_of(message: str) -> Status:
    found = (status for phrase, status in _PHRASES.items() if phrase in message)
    return next(found, Status.RARE_EVENT if message else Status.CONVERGED)


def _checksum(state: Any) -> str:
    return hashlib.sha256(json.dumps(state, sort_keys=True).encode()).hexdigest()


def _plain(value: Any) -> Any:
    """Arrays as lists. JSON has no NaN or infinity, so those become strings."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    value = value.item() if isinstance(value, np.generic) else value
    return repr(value) if isinstance(value, float) and not math.isfinite(value) else value


def _encode(run: Run) -> dict[str, Any]:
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
    }
    return _plain(state)


def _decode(state: dict[str, Any]) -> Run:
    # Version 1 has no field for choices.
    implied = version1.CHOICES if state["problem"]["settings"].startswith("Adaptive(") else ()
    traits = Traits(
        tuple(state["shape"]),
        Batching.of(1, 1),  # a run that continues has the sampler's
        state["refinement"],
        float(state["weak_order"]),
        replicates=state["replicates"],
        book=tuple((tuple(keys), tuple(shape)) for keys, shape in state.get("book", ())),
        choices=tuple(state.get("choices", dict(implied)).items()),
    )

    def moments(stored: dict[str, Any]) -> Moments:
        arrays: Any = {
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
        Verdict(Status(state.get("status") or _status_of(state["message"])), state["message"]),
        Missed(*(np.array(share, float) for share in state.get("missed", ()))),
        state.get("remark", ""),
        state.get("promoted", False),
        state.get("revisable", False),
        "status" not in state,
    )


def as_path(name: str, value: Any) -> Path:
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


def _replace(path: Path, document: Any) -> None:
    """In one move, so that a crash leaves the old state or the new one."""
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
            return _decode(document["state"])
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{damaged} ({type(error).__name__}: {error})") from None
    raise ValueError(
        f"the checkpoint {path} has format version {document['version']}, from a newer jaxmlmc; "
        f"this one reads up to version {VERSION}. Upgrade jaxmlmc."
    )


def load(path: str | os.PathLike[str]) -> Result:
    """The `Result` in a checkpoint, finished or not. It can be passed to `resume`."""
    return read(as_path("path", path)).result()

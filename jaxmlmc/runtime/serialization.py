"""A job as bytes. Its large arrays go apart, named by their content, for workers to keep."""

import functools
import hashlib
import io
import pickle
import weakref
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.tree import Node
from jaxmlmc._support.types import ArrayLike, Device
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.runtime.tasks import Job, Results, Task, work

_LARGE = 2**14  # bytes

LargeArrays = Mapping[str, Sequence[bytes]]  # each large array's pickle by name, in any pieces

_held: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()  # on a worker


class SerializedJob(NamedTuple):
    job: bytes
    names: tuple[str, ...]  # of its large arrays
    device: tuple[str, int] | None  # the platform and the number of the one that the caller chose


def _pickled(job: Job, base: ArrayLike) -> tuple[bytes, dict[str, bytes]]:
    file, large = io.BytesIO(), {}

    class Pickler(base):
        def persistent_id(self, value: object) -> str | None:
            if (
                not isinstance(value, np.ndarray | jax.Array)
                or value.size * value.dtype.itemsize < _LARGE
            ):
                return None
            data = pickle.dumps(value)
            large[name := hashlib.sha256(data).hexdigest()] = data
            return name

        def reducer_override(self, value: object) -> Any:
            """The user's own objects stay behind."""
            if isinstance(value, Traced):
                return object.__new__, (Traced,), vars(value) | {"source": None}
            if isinstance(value, Node) and "given" in value.host_only:
                return object.__new__, (type(value),), vars(value) | {"given": None}
            return getattr(super(), "reducer_override", lambda _: NotImplemented)(value)

    Pickler(file).dump(job)
    return file.getvalue(), large


def serialize(job: Job, device: Device | None) -> tuple[SerializedJob, dict[str, bytes]]:
    try:
        data, large = _pickled(job, checks.require("cloudpickle", "cluster").Pickler)
    except ImportError as missing:
        try:
            data, large = _pickled(job, pickle.Pickler)
        except (pickle.PicklingError, AttributeError):  # a callback, so say what to install
            raise missing from None
    place = device and (device.platform, jax.local_devices(backend=device.platform).index(device))
    return SerializedJob(data, tuple(large), place), large


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: str) -> object:
        return _held[name]


# This keeps the latest jobs' arrays in `_held`. Their callbacks stay the same, so nothing compiles.
@functools.lru_cache(maxsize=8)
def _unpickled(job: bytes) -> Job:
    return _Unpickler(io.BytesIO(job)).load()


def work_on_serialized(
    serialized: SerializedJob, tasks: list[Task], large: LargeArrays
) -> Results | None:
    """Do the tasks, or return None if this worker lacks an array that was not sent either."""
    with jax.enable_x64(True):  # so that every array keeps its precision
        arrays = [_held.get(name) for name in serialized.names]
        for i, name in enumerate(serialized.names):
            if arrays[i] is None:
                if name not in large:
                    return None
                arrays[i] = _held[name] = pickle.loads(b"".join(large[name]))
        job = _unpickled(serialized.job)
    devices = jax.local_devices(backend=serialized.device[0]) if serialized.device else []
    return work(
        job, tasks, devices[serialized.device[1] % len(devices)] if serialized.device else None
    )

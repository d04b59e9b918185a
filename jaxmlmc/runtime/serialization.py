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

Cargo = Mapping[str, Sequence[bytes]]  # each large array's pickle by name, in any pieces

_held: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()  # on a worker


class Parcel(NamedTuple):
    job: bytes
    names: tuple[str, ...]  # of its large arrays
    device: tuple[str, int] | None  # the platform and the number of the one that the caller chose


def _pickled(job: Job, base: ArrayLike) -> tuple[bytes, dict[str, bytes]]:
    file, cargo = io.BytesIO(), {}

    class Pickler(base):
        def persistent_id(self, value: object) -> str | None:
            if (
                not isinstance(value, np.ndarray | jax.Array)
                or value.size * value.dtype.itemsize < _LARGE
            ):
                return None
            data = pickle.dumps(value)
            cargo[name := hashlib.sha256(data).hexdigest()] = data
            return name

        def reducer_override(self, value: object) -> Any:
            """The user's own objects stay behind."""
            if isinstance(value, Traced):
                return object.__new__, (Traced,), vars(value) | {"source": None}
            if isinstance(value, Node) and "given" in value.host_only:
                return object.__new__, (type(value),), vars(value) | {"given": None}
            return getattr(super(), "reducer_override", lambda _: NotImplemented)(value)

    Pickler(file).dump(job)
    return file.getvalue(), cargo


def packed(job: Job, device: Device | None) -> tuple[Parcel, dict[str, bytes]]:
    try:
        data, cargo = _pickled(job, checks.require("cloudpickle", "cluster").Pickler)
    except ImportError as missing:
        try:
            data, cargo = _pickled(job, pickle.Pickler)
        except (pickle.PicklingError, AttributeError):  # a callback, so say what to install
            raise missing from None
    place = device and (device.platform, jax.local_devices(backend=device.platform).index(device))
    return Parcel(data, tuple(cargo), place), cargo


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: str) -> object:
        return _held[name]


# This keeps the latest jobs' arrays in `_held`. Their callbacks stay the same, so nothing compiles.
@functools.lru_cache(maxsize=8)
def _unpickled(job: bytes) -> Job:
    return _Unpickler(io.BytesIO(job)).load()


def work_on_parcel(parcel: Parcel, tasks: list[Task], cargo: Cargo) -> Results | None:
    """None if this worker lacks an array that is not in `cargo` either."""
    with jax.enable_x64(True):  # so that every array keeps its precision
        arrays = [_held.get(name) for name in parcel.names]
        for i, name in enumerate(parcel.names):
            if arrays[i] is None:
                if name not in cargo:
                    return None
                arrays[i] = _held[name] = pickle.loads(b"".join(cargo[name]))
        job = _unpickled(parcel.job)
    devices = jax.local_devices(backend=parcel.device[0]) if parcel.device else []
    return work(job, tasks, devices[parcel.device[1] % len(devices)] if parcel.device else None)

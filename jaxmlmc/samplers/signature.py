"""A hash of what a sampler's functions compute."""

import hashlib
import re
import weakref
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxmlmc import models
from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.support.checks import Call, is_traced
from jaxmlmc.support.compiling import unseen, x64_enabled

TRACED = "a function closes over a tracer"

_signatures: weakref.WeakKeyDictionary[Sampler, dict[bool, str]] = weakref.WeakKeyDictionary()


def digest(text: str, arrays: Iterable[Any]) -> str:
    hashed = hashlib.sha256(text.encode())
    for array in arrays:
        if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        hashed.update(repr(np.shape(array)).encode() + np.asarray(array, "<f8").tobytes())
    return hashed.hexdigest()[:32]


def _trace(call: Call) -> str:
    inner = getattr(call.function, "func", call.function)
    if getattr(inner, "__module__", None) == models.__name__:
        return inner.__name__
    # Numbers bound with Partial become arguments here, as they are in the compiled batch.
    function = unseen(call.function) if isinstance(call.function, jax.tree_util.Partial) else None
    traced = jax.make_jaxpr(lambda bound: call._replace(function=bound or call.function)())(
        function
    )
    if is_traced(traced.consts):
        return TRACED
    return digest(re.sub(r" at 0x[0-9a-f]+", "", str(traced.jaxpr)), traced.consts)


def signature(sampler: Sampler) -> str:
    """A hash of what the user's functions compute, including the globals that they read.

    JAX caches by a function's identity. With this in the key as well, a new sampler around an
    old function sees a global that has changed.
    """
    known, x64 = _signatures.setdefault(sampler, {}), x64_enabled()
    if x64 not in known:
        traces = [_trace(call) for call in sampler.calls()]
        known[x64] = TRACED if TRACED in traces else digest(" ".join(traces), ())
    return known[x64]

"""Telling problems apart, so that stored samples and compiled code serve only their own."""

import hashlib
import re
import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmlmc import models
from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.support.checks import Call
from jaxmlmc.support.tree import describe

_signatures: weakref.WeakKeyDictionary[Sampler, dict[bool, str]] = weakref.WeakKeyDictionary()


def _digest(text: str, arrays: Iterable[Any]) -> str:
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        digest.update(repr(np.shape(array)).encode() + np.asarray(array, "<f8").tobytes())
    return digest.hexdigest()[:32]


def _trace(call: Call) -> str:
    inner = getattr(call.function, "func", call.function)
    if getattr(inner, "__module__", None) == models.__name__:
        return inner.__name__
    # Numbers bound with Partial become arguments here, as they are in the compiled batch.
    function = call.function if isinstance(call.function, jax.tree_util.Partial) else None
    traced = jax.make_jaxpr(lambda bound: call._replace(function=bound or call.function)())(
        function
    )
    return _digest(re.sub(r" at 0x[0-9a-f]+", "", str(traced.jaxpr)), traced.consts)


def signature(sampler: Sampler) -> str:
    """A hash of what the user's functions compute, including the globals that they read.

    JAX caches by a function's identity. With this in the key as well, a new sampler around an
    old function sees a global that has changed.
    """
    known, x64 = _signatures.setdefault(sampler, {}), jax.config.jax_enable_x64
    if x64 not in known:
        known[x64] = _digest(" ".join(map(_trace, sampler.calls())), ())
    return known[x64]


class Identity(NamedTuple):
    settings: str  # the sampler's classes and static settings
    parameters: str  # a hash of its numbers
    functions: str  # its signature, which is comparable only within one release of JAX
    jax: str
    x64: bool
    probe: list[float] | None  # means of a fixed batch, which are comparable across releases

    @classmethod
    def of(cls, sampler: Sampler) -> "Identity":
        parameters = _digest("", jax.tree.leaves(sampler))
        x64 = jax.config.jax_enable_x64
        return cls(describe(sampler), parameters, signature(sampler), jax.__version__, x64, None)

    def difference(self, stored: "Identity") -> str | None:
        """How the problem of `stored` differs from this one, if it does."""
        if self.settings != stored.settings:
            return "another sampler or payoff, or other settings"
        if self.x64 != stored.x64:
            return f"a run with jax_enable_x64={stored.x64}"
        if self.parameters != stored.parameters:
            return "other parameters"
        if self.jax == stored.jax or self.probe is None or stored.probe is None:
            same = self.functions == stored.functions
        else:
            scale = np.abs(stored.probe).max()
            same = len(self.probe) == len(stored.probe) and np.allclose(
                self.probe, stored.probe, rtol=0, atol=1e-5 * scale
            )
        return None if same else "another problem: its functions or their constants differ"

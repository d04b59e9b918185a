"""Telling problems apart, so that stored samples serve only their own.

A sampler is known by its spec: plain settings under names that never change, a hash of its numbers,
and a hash of its traced functions. So any class or field may be renamed without harm to a stored
run.
"""

import json
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc._support.digests import digest
from jaxmlmc._support.settings import x64_enabled
from jaxmlmc._support.tree import Node, Spec, is_static
from jaxmlmc._support.types import PyTree
from jaxmlmc._support.version import __version__
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.samplers.protocol import Sampler

VERSION = 3  # of the spec, and of the checkpoints that hold it
_PROBES_AGREE = 1e-5  # of the largest mean. Another compiler rounds differently, but by less.


def _entries(spec: Spec, prefix: str = "") -> Iterator[tuple[str, object]]:
    """Everything in a spec, in a fixed order and under dotted names such as "payoff.kind"."""
    for name, value in sorted(spec.items()):
        value = value.spec() if isinstance(value, Node) else value
        value = {str(n): x for n, x in enumerate(value)} if isinstance(value, list) else value
        if isinstance(value, dict):
            yield from _entries(value, f"{prefix}{name}.")
        elif value is not None:
            yield prefix + name, value


def settings_of(spec: Spec) -> dict[str, object]:
    """A spec as JSON holds it, with a word in place of each function and each array of numbers."""
    word = lambda value: "function" if isinstance(value, Traced) else "numbers"
    return json.loads(json.dumps({n: x if is_static(x) else word(x) for n, x in _entries(spec)}))


def hash_of_functions(values: PyTree, sampler: Sampler) -> str:
    """A hash of the traces among these values, in the precision in which the sampler runs."""
    with jax.enable_x64(x64_enabled() or sampler.traits().always_x64):
        return digest(" ".join(x.current().digest for x in values if isinstance(x, Traced)))


class Identity(NamedTuple):
    """What a checkpoint holds of its problem."""

    settings: PyTree  # see `settings_of`
    parameters: str  # a hash of the numbers outside the user's functions
    functions: PyTree  # hashes of those functions, one for each level that has its own
    jax: str  # the release that traced them
    x64: bool
    probe: list[float] | None = None  # means of a fixed batch, for what the hashes cannot tell
    release: str | None = __version__  # of jaxmlmc, through which some traces run. None if unknown.
    version: int = VERSION  # of the first three fields. `compat` makes the earlier forms.

    @classmethod
    def of(cls, sampler: Sampler, levels: int = 1) -> "Identity":
        """The identity of a sampler, with the functions of so many levels."""
        traits = sampler.traits()
        spec = sampler.spec_of(0) | {"shape": traits.shape, "refinement": traits.refinement}
        numbers = [x for _, x in _entries(spec) if not (is_static(x) or isinstance(x, Traced))]
        found = cls(settings_of(spec), digest("", numbers), [], jax.__version__, x64_enabled())
        return found.covering(sampler, levels)

    def covering(self, sampler: Sampler, levels: int) -> "Identity":
        """The same identity, with the functions of at least so many levels."""
        new = range(len(self.functions), max(levels, 1) if sampler.traits().static_level else 1)
        hashes = (
            hash_of_functions(dict(_entries(sampler.spec_of(n))).values(), sampler) for n in new
        )
        return self._replace(functions=[*self.functions, *hashes])

    def difference(
        self, stored: "Identity", probe: Callable[[], list[float]], *, is_opaque: bool
    ) -> str | None:
        """How the problem of `stored` differs from this one, or None if it does not.

        Another release of JAX or of jaxmlmc may trace the same function differently. Then the
        `probe` decides in place of the hashes. It decides beside them if they are `is_opaque`, and
        cannot see all that the functions do.
        """
        if self.settings != stored.settings:
            return f"another sampler or payoff, or other settings{self._first_change(stored)}"
        if self.x64 != stored.x64:
            return f"a run with jax_enable_x64={stored.x64}"
        if self.parameters != stored.parameters:
            return "other parameters"
        is_same = self.functions == stored.functions
        is_retraced = (self.jax, self.release) != (stored.jax, stored.release)
        if stored.probe is not None and (is_opaque if is_same else is_retraced):
            ours, scale = probe(), np.abs(stored.probe).max()
            is_same = len(ours) == len(stored.probe) and np.allclose(
                ours, stored.probe, rtol=0, atol=_PROBES_AGREE * scale
            )
        other = "another problem, or other parameters: its functions or their constants differ"
        return None if is_same else other

    def _first_change(self, stored: "Identity") -> str:
        if not isinstance(stored.settings, dict):
            return ""
        ours, theirs = self.settings, stored.settings
        name = min(name for name in ours | theirs if ours.get(name) != theirs.get(name))
        return f" (its {name} is {theirs.get(name)!r}, not {ours.get(name)!r})"


def is_opaque(sampler: Sampler) -> bool:
    """Whether a function calls back into Python, where no hash can follow."""
    return any(structure.uses("callback") for structure in sampler.functions().values())

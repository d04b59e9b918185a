"""Telling problems apart, so that stored samples serve only their own."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.support.digests import digest
from jaxmlmc.support.settings import x64_enabled
from jaxmlmc.support.tree import describe
from jaxmlmc.tracing.traced import Traced

OTHER_FUNCTIONS = "another problem, or other parameters: its functions or their constants differ"


class Identity(NamedTuple):
    settings: str  # the sampler's classes and static settings
    parameters: str  # a hash of its numbers outside the user's functions
    functions: Any  # hashes of those functions, one for each level that has its own
    jax: str  # function hashes are comparable only within one release
    x64: bool
    probe: list[float] | None = None  # means of a fixed batch, for what the hashes cannot tell

    @property
    def is_old(self) -> bool:
        """Whether it comes from a checkpoint of version 1."""
        return isinstance(self.functions, str)

    @classmethod
    def of(cls, sampler: Sampler, levels: int = 1) -> "Identity":
        traits, first = sampler.traits(), sampler.on(0)
        settings = f"{describe(first)} at ratio {traits.refinement}, order {traits.weak_order}"
        numbers = [leaf for leaf in _leaves(first) if not isinstance(leaf, Traced)]
        identity = cls(settings, digest("", numbers), [], jax.__version__, x64_enabled())
        return identity.covering(sampler, levels)

    def covering(self, sampler: Sampler, levels: int) -> "Identity":
        """With the functions of at least so many levels."""
        new = range(len(self.functions), max(levels, 1) if sampler.traits().static_level else 1)
        return self._replace(functions=[*self.functions, *(_functions(sampler, n) for n in new)])

    def difference(self, stored: "Identity") -> str | None:
        """How the problem of `stored` differs from this one, as far as their hashes show."""
        if self.settings != stored.settings:
            return "another sampler or payoff, or other settings"
        if self.x64 != stored.x64:
            return f"a run with jax_enable_x64={stored.x64}"
        if self.parameters != stored.parameters:
            return "other parameters"
        comparable = self.jax == stored.jax or stored.probe is None
        return OTHER_FUNCTIONS if comparable and self.functions != stored.functions else None


def _leaves(level: Any) -> list[Any]:
    return jax.tree.leaves(level, is_leaf=lambda node: isinstance(node, Traced))


def _functions(sampler: Sampler, level: int) -> str:
    functions = (leaf for leaf in _leaves(sampler.on(level)) if isinstance(leaf, Traced))
    with jax.enable_x64(x64_enabled() or sampler.traits().always_x64):
        return digest(" ".join(function.current().digest for function in functions))


def is_opaque(sampler: Sampler) -> bool:
    """Whether a function calls back into Python, where no hash can follow."""
    return any(structure.uses("callback") for structure in sampler.functions().values())


def probes_agree(probe: list[float], stored: list[float] | None) -> bool:
    if stored is None:
        return True
    scale = np.abs(stored).max()
    return len(probe) == len(stored) and np.allclose(probe, stored, rtol=0, atol=1e-5 * scale)

"""Telling problems apart, so that stored samples serve only their own."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.samplers.signature import digest, signature
from jaxmlmc.support.compiling import x64_enabled
from jaxmlmc.support.tree import describe


class Identity(NamedTuple):
    settings: str  # the sampler's classes and static settings
    parameters: str  # a hash of its numbers
    functions: str  # its signature, which is comparable only within one release of JAX
    jax: str
    x64: bool
    probe: list[float] | None  # means of a fixed batch, which are comparable across releases

    @classmethod
    def of(cls, sampler: Sampler) -> "Identity":
        parameters = digest("", jax.tree.leaves(sampler))
        x64 = x64_enabled()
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

"""The probes in files of versions 1 and 2 were drawn with all the rounds of the generator.

Further samples need not be, since they have the same law and other counters.
"""

from jaxmlmc._backend.generator import ALL_ROUNDS
from jaxmlmc._support.tree import Spec
from jaxmlmc._tracing.structure import Structure
from jaxmlmc.runtime.identity import Identity
from jaxmlmc.samplers.kernel import Kernel
from jaxmlmc.samplers.protocol import Level, Sampler, Traits


class _WithAllRounds(Sampler):
    inner: Sampler

    def traits(self) -> Traits:
        return self.inner.traits()

    def cost(self, level: int) -> float:
        return self.inner.cost(level)

    def spec_of(self, level: int) -> Spec:
        """Hosts share their batches by the spec, so it must tell the two probes apart."""
        return self.inner.spec_of(level) | {"rounds": ALL_ROUNDS}

    def functions(self) -> dict[str, Structure]:
        return self.inner.functions()

    def on(self, level: int) -> Level:
        found = self.inner.on(level)
        return found.replace(rounds=ALL_ROUNDS) if isinstance(found, Kernel) else found


def as_probed_for(stored: Identity, sampler: Sampler) -> Sampler:
    """The sampler with the noise of the release that stored this identity."""
    return _WithAllRounds(sampler) if stored.version <= 2 else sampler

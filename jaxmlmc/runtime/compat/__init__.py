"""All that serves the checkpoints of earlier releases. No new run comes here.

    states.py               the fields that those files lack
    version2.py             how version 2 named a sampler
    version1.py             how version 1 did
    generator.py            the noise behind the probes of both
    adaptive_pilots.py      the pilots behind the adaptive runs of version 1
    gradient_differences.py the Hessians of version 1

What these compute must never change. `tests/fixtures` holds files that each release wrote.
"""

from jaxmlmc.runtime.compat import version1, version2
from jaxmlmc.runtime.identity import Identity, is_opaque
from jaxmlmc.samplers.protocol import Sampler


def identity_like(stored: Identity, sampler: Sampler) -> tuple[Identity, bool]:
    """The sampler's identity in the form of `stored`, and whether its hashes may miss anything."""
    if stored.version == 1:
        return version1.identity(sampler, stored)
    form = version2.identity if stored.version == 2 else Identity.of
    return form(sampler, len(stored.functions)), is_opaque(sampler)

"""All that is written for the sake of the compiler, XLA.

Each function exported here has two forms that give the same numbers up to rounding. The one in
`plain.py` says what the function means, in ordinary JAX, and is the one to read. The other is tuned
to the releases of XLA that we have tested. `JAXMLMC_PLAIN=1` in the environment selects the plain
forms, and so does a newer JAX.
"""

import jax

from jaxmlmc._backend.plain import Shared
from jaxmlmc._support.settings import is_switched_on

# XLA's private options may change, or abort the process, in any release. Test before raising this.
_FIRST_UNTESTED_JAX = (0, 13)

IS_PLAIN = is_switched_on("JAXMLMC_PLAIN") or jax.__version_info__ >= _FIRST_UNTESTED_JAX

if IS_PLAIN:
    from jaxmlmc._backend.plain import (
        behind_barrier,
        compiler_options,
        compute_once,
        cosine_and_sine,
        log,
        map_over_paths,
        mark_shared,
        natively,
        on_some_paths,
        own_stream,
        power_sums,
        threefry,
    )
else:
    from jaxmlmc._backend.barriers import behind_barrier, compute_once, mark_shared
    from jaxmlmc._backend.generator import threefry
    from jaxmlmc._backend.mapping import map_over_paths
    from jaxmlmc._backend.series import cosine_and_sine, log
    from jaxmlmc._backend.subsets import on_some_paths
    from jaxmlmc._backend.sums import power_sums
    from jaxmlmc._backend.xla import compiler_options, natively, own_stream

__all__ = [
    "IS_PLAIN",
    "Shared",
    "behind_barrier",
    "compiler_options",
    "compute_once",
    "cosine_and_sine",
    "log",
    "map_over_paths",
    "mark_shared",
    "natively",
    "on_some_paths",
    "own_stream",
    "power_sums",
    "threefry",
]

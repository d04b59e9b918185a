"""What each level of a uniform hierarchy misses of its problem's dependence on time."""

import functools
import weakref

from jaxmlmc._support.settings import x64_enabled
from jaxmlmc.paths.problem import Paths
from jaxmlmc.samplers.protocol import Missed
from jaxmlmc.samplers.time_resolution import quadrature
from jaxmlmc.samplers.time_resolution.grid import Steps
from jaxmlmc.samplers.time_resolution.problem import TimeResolution
from jaxmlmc.schemes.averaged import Averaged

# Findings are kept, since one sampler often serves many keys and tolerances.
_resolutions: weakref.WeakKeyDictionary[Paths, dict[bool, TimeResolution]] = (
    weakref.WeakKeyDictionary()
)
_missed: weakref.WeakKeyDictionary[TimeResolution, dict[int, Missed]] = weakref.WeakKeyDictionary()


def resolution_of(paths: Paths) -> TimeResolution:
    """The `TimeResolution` of these paths in the present precision."""
    known = _resolutions.setdefault(paths, {})
    if (x64 := x64_enabled()) not in known:
        known[x64] = TimeResolution(paths.sde.in_the_mean(), paths.payoff, paths.mesh.steps)
    return known[x64]


def steps_of(paths: Paths, split: int) -> Steps:
    """The steps of a level that takes `split` of them in each step of the mesh."""
    return functools.partial(paths.mesh.around, split=split)


def missed_by(paths: Paths, split: int) -> Missed:
    """What such a level misses."""
    known = _missed.setdefault(resolution := resolution_of(paths), {})
    if split not in known and isinstance(paths.scheme, Averaged):
        known[split] = quadrature.missed(paths)
    elif split not in known:
        known[split] = resolution.missed(steps_of(paths, split))
    return known[split]

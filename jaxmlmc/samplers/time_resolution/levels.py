"""What each level of a uniform hierarchy misses of its problem's dependence on time."""

import functools
import weakref

import numpy as np

from jaxmlmc._support.settings import x64_enabled
from jaxmlmc.paths.problem import Paths
from jaxmlmc.samplers.linear_parts import missed_by_fast_modes
from jaxmlmc.samplers.protocol import Missed
from jaxmlmc.samplers.time_resolution import quadrature
from jaxmlmc.samplers.time_resolution.grid import Steps
from jaxmlmc.samplers.time_resolution.problem import TimeResolution
from jaxmlmc.schemes.averaged import Averaged
from jaxmlmc.schemes.exponential import Exponential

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
    if split not in known:
        known[split] = _found(paths, resolution, split)
    return known[split]


def _found(paths: Paths, resolution: TimeResolution, split: int) -> Missed:
    """Two schemes do more in a step than freeze the coefficients, and so miss other things."""
    if isinstance(paths.scheme, Averaged):
        return quadrature.missed(paths)
    found = resolution.missed(steps_of(paths, split))
    if type(paths.scheme) is not Exponential:
        return found
    fast = missed_by_fast_modes(paths.sde, np.diff(paths.mesh.points()).max() / split)
    return found._replace(spread=found.spread + fast.spread)

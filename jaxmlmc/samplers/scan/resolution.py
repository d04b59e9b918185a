"""What each level of a uniform hierarchy misses of its problem's dependence on time."""

import functools
import weakref

from jaxmlmc.samplers.protocol import Missed
from jaxmlmc.samplers.scan.grid import Steps
from jaxmlmc.samplers.scan.problem import Scan
from jaxmlmc.samplers.stepping import Paths
from jaxmlmc.support.settings import x64_enabled

# Findings are kept, since one sampler often serves many keys and tolerances.
_scans: weakref.WeakKeyDictionary[Paths, dict[bool, Scan]] = weakref.WeakKeyDictionary()
_missed: weakref.WeakKeyDictionary[Scan, dict[int, Missed]] = weakref.WeakKeyDictionary()


def scan_of(paths: Paths) -> Scan:
    """The scan of these paths in the present precision."""
    known = _scans.setdefault(paths, {})
    if (x64 := x64_enabled()) not in known:
        known[x64] = Scan(paths.sde, paths.payoff, paths.mesh.steps)
    return known[x64]


def steps_of(paths: Paths, split: int) -> Steps:
    """The steps of a level that takes `split` of them in each step of the mesh."""
    return functools.partial(paths.mesh.around, split=split)


def missed_by(paths: Paths, split: int) -> Missed:
    """What such a level misses."""
    known = _missed.setdefault(scan := scan_of(paths), {})
    if split not in known:
        known[split] = scan.missed(steps_of(paths, split))
    return known[split]

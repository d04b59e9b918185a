"""Checks that a run must pass besides the planner's own tests of its variance and its bias.

Each file asks one question: given this run, what is not yet shown? See `protocol` for the form of
an answer. Those in `LOOKS` know nothing of the model. They draw a few samples of their own with the
run's compiled code, and `safeguards=False` turns them off.
"""

from jaxmlmc.safeguards.adaptive_meshes import mesh_limits, unrefined_meshes
from jaxmlmc.safeguards.choices import rough_diffusion
from jaxmlmc.safeguards.first_level import first_level
from jaxmlmc.safeguards.horizon import horizon
from jaxmlmc.safeguards.look_deep import look_deep
from jaxmlmc.safeguards.look_wide import look_wide
from jaxmlmc.safeguards.protocol import Safeguard
from jaxmlmc.safeguards.rare_events import rare_jumps, variance_support
from jaxmlmc.safeguards.rounding import repeat_in_float64, tolerance_in_range
from jaxmlmc.safeguards.time_resolution import stiffness, time_resolution

# Before each round, since until they are met the level table may mean nothing.
EARLY: tuple[Safeguard, ...] = (
    mesh_limits,
    repeat_in_float64,
    horizon,
    first_level,
    rough_diffusion,
    time_resolution,
    stiffness,
    unrefined_meshes,
    variance_support,
)
# Once the variance and the bias are within the tolerance.
LATE: tuple[Safeguard, ...] = (rare_jumps, tolerance_in_range)
LOOKS: tuple[Safeguard, ...] = (look_deep, look_wide)

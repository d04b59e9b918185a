"""Have the adaptive meshes done what their tolerance asks?"""

from jaxmlmc.policy import POLICY
from jaxmlmc.results.status import Status
from jaxmlmc.runtime.run import Asked
from jaxmlmc.safeguards.protocol import Evidence, Objection
from jaxmlmc.samplers.adaptive.sampler import Adaptive
from jaxmlmc.statistics.moments import Moments, Table


def unfinished(levels: list[Moments], asked: Asked) -> str:
    """What to say of meshes that reached their limit, or nothing if none did."""
    grazed = sum(level.grazed for level in levels)
    policy, paths = POLICY.rare_events, sum(level.samples for level in levels)
    if grazed > policy.grazing_paths + policy.grazing_share * paths:
        return (
            f"{grazed:,} adaptive meshes reached their limit at the boundary, so g seems to jump "
            "there. Give g one value on the boundary and just beyond it: x >= b, not x > b."
        )
    if not (samples := sum(level.unfinished for level in levels)):
        return ""
    return (
        f"{samples:,} adaptive meshes reached their limit (max_steps, or a step of 2^-48 t1) "
        f"before meeting their tolerance. Raise max_steps or {asked.name}."
    )


def mesh_limits(evidence: Evidence) -> Objection | None:
    message = unfinished(evidence.run.levels, evidence.run.asked)
    return Objection(Status.MAX_STEPS, message) if message else None


def is_refined(sampler: Adaptive, table: Table) -> bool:
    """Whether the last level has done the work of sweeping the initial mesh and one 4 times finer.

    Paths that start outside take no steps, and are exact on every level.
    """
    return (
        not 0 < table.cost[-1, 0] < table.policy.rare_events.refined_sweeps * sampler.survey().steps
    )


def unrefined_meshes(evidence: Evidence) -> Objection | None:
    """A level that leaves most meshes as they were has tiny corrections, whatever its bias.

    So its own tolerance must pass. The duals behind that cannot see a jump or a kink, so it must
    also have refined its meshes.
    """
    sampler, finest, table = evidence.sampler, evidence.finest, evidence.table
    if not isinstance(sampler, Adaptive) or not table.cost[-1, 0]:
        return None
    if is_refined(sampler, table) and sampler.tolerance(finest) <= evidence.bias.min():
        return None
    message = (
        f"Level {finest} has refined its meshes too little for the corrections to show the bias."
    )
    return Objection(Status.MAX_LEVEL, message, level=finest + 1)

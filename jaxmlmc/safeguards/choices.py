"""Does the run bear out what `auto` chose? If not, it chooses again."""

import numpy as np

from jaxmlmc._tracing.calls import structure_of
from jaxmlmc._tracing.roughness import Flow, Roughness
from jaxmlmc.policy import POLICY
from jaxmlmc.results.status import Status
from jaxmlmc.safeguards.protocol import Evidence, Objection
from jaxmlmc.samplers.auto import Auto, by_pilot, later_split, on_trial
from jaxmlmc.samplers.protocol import Changes, Sampler
from jaxmlmc.samplers.uniform import Uniform
from jaxmlmc.schemes import harmonic
from jaxmlmc.statistics.stability import is_unstable
from jaxmlmc.statistics.variance import doubtful_entry

PILOT_LEVELS = 4  # that a run starts with: level 0 and three corrections


def rough_diffusion(evidence: Evidence) -> Objection | None:
    """If the diffusion jumps, Milstein's levels neither couple nor converge at any useful rate."""
    plain, table = choosable(evidence.sampler), evidence.table
    if plain is None or not evidence.may("split") or evidence.finest < PILOT_LEVELS:
        return None
    policy, traits = evidence.policy.second_thoughts, evidence.run.traits
    is_milstein = dict(traits.choices)["scheme"] == "milstein"
    if not is_milstein or table.cost[-1, 0] < policy.fine_steps * traits.unit:
        return None
    sde, values = plain.paths.sde, slice(None, None, traits.columns)
    variance, payoffs = table.variance[:, values], table.fine_variance[-1, values]
    most = np.maximum(variance[-3] * 4**-policy.low_beta, policy.apart * payoffs)
    is_slow = np.any(variance[-1] > most)
    if not (is_slow and harmonic.suits(sde)):
        return None
    if Flow(sde.diffusion, [False, True]).roughness < Roughness.UNSURE:
        return None
    return Objection(Status.SLOW_CONVERGENCE, "The diffusion jumps.", {"scheme": "harmonic"})


def choosable(sampler: Sampler) -> Uniform | None:
    """The paths of a sampler whose steps `auto` chose, if shorter ones would be any different."""
    plain = sampler.uniform()
    return (
        plain if plain and sampler.traits().is_automatic and not plain.traits().is_exact else None
    )


def revisable(evidence: Evidence, choice: str) -> Uniform | None:
    """Those paths, if they are plain and uniform, and the run may start again with this choice."""
    choices = dict(evidence.run.traits.choices)
    is_plain = choices.get("sampler") == "uniform" and not {"tilt", "given", choice} & {*choices}
    return choosable(evidence.sampler) if is_plain and evidence.may(choice) else None


def cusp(evidence: Evidence) -> Objection | None:
    """Milstein's term has no bound at a cusp of the diffusion, so a few samples are huge."""
    plain = choosable(evidence.sampler)
    if plain is None or not evidence.may("split"):
        return None
    is_milstein = dict(evidence.run.traits.choices)["scheme"] == "milstein"
    has_a_cusp = is_milstein and structure_of(plain.paths.sde.diffusion).has_a_root
    if not (has_a_cusp and evidence.table.kurtosis.max() > evidence.policy.second_thoughts.wild):
        return None
    return Objection(Status.UNSTABLE, "A few paths blow up.", {"scheme": "euler"})


def wild_slopes(evidence: Evidence) -> Objection | None:
    """Near a root of the diffusion, a path's derivative may have no variance though it is right."""
    traits, policy = evidence.run.traits, evidence.policy
    plain, is_pathwise = evidence.sampler.uniform(), ("gradient", "pathwise") in traits.choices
    if not (plain and is_pathwise and evidence.may("gradient")):
        return None
    if evidence.finest < PILOT_LEVELS and doubtful_entry(evidence.table) is None:
        return None
    if traits.columns > 1 + policy.greeks.few_parameters or plain.tilt is not None:
        return None
    kurtosis = evidence.table.fine_kurtosis.max(axis=0).reshape(-1, traits.columns)
    is_wild = kurtosis.max(axis=1) > policy.second_thoughts.wilder * np.maximum(kurtosis[:, 0], 1)
    if not (is_wild.any() and structure_of(plain.paths.sde.diffusion).has_a_root):
        return None
    return Objection(Status.HEAVY_TAIL, "The derivatives have heavy tails.", {"gradient": "window"})


def rare_blow_ups(evidence: Evidence) -> Objection | None:
    """A last resort: a few huge samples may be the scheme's doing.

    A drift that is not linear may be unstable on a few paths. A linear one is unstable on all or
    none, but a payoff such as a call can hide that from the pilot.
    """
    plain, table = choosable(evidence.sampler), evidence.table
    if plain is None or not evidence.may("split"):
        return None
    events = table.fine_kurtosis * table.fine_variance
    calmest = np.where(events > 0, events, np.inf).min(axis=0)
    largest = np.maximum(events, table.kurtosis * table.variance)
    wild = np.any(largest > evidence.policy.second_thoughts.wild * calmest, axis=1)
    if not wild.any() or (plain.paths.sde.has_a_linear_drift and not is_unstable(table)):
        return None
    changes = after_a_blow_up(evidence.sampler, int(np.flatnonzero(wild)[-1]))
    return Objection(Status.UNSTABLE, "A few paths blow up.", changes) if changes else None


def after_a_blow_up(sampler: Sampler, level: int) -> Changes | None:
    """Other choices, which begin beyond a level whose samples were not finite."""
    plain = choosable(sampler)
    if plain is None or 4 * plain.cost(level) > POLICY.second_thoughts.most_steps:
        return None
    choices = dict(sampler.traits().choices)
    # These are stable, but a coefficient that is frozen over a long step may still overflow.
    if choices["scheme"] in ("exact", "quadratic") and plain.paths.sde.is_autonomous:
        return None
    split = later_split(sampler.traits().choices, level + 2)
    if isinstance(sampler, Auto) and "tilt" not in choices:
        return by_pilot(on_trial(sampler.sde, sampler.payoff, choices), choices, split)
    return {"split": split}

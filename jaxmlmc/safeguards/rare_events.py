"""Have enough samples met the events on which the error bar depends?"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import cached_jit, fresh_views
from jaxmlmc.equations.sde import SDE
from jaxmlmc.paths.pilot import pilot_paths
from jaxmlmc.paths.tilting import Tilt
from jaxmlmc.policy import POLICY
from jaxmlmc.results.status import Status
from jaxmlmc.safeguards.protocol import Evidence, Objection
from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.schemes.euler import Euler
from jaxmlmc.statistics.allocation import least_cost
from jaxmlmc.statistics.variance import doubtful_entry, doubtful_levels, support


def variance_support(evidence: Evidence) -> Objection | None:
    """A variance that rests on a few samples, or on none, is no variance yet."""
    table, sampler = evidence.table, evidence.sampler
    doubtful = doubtful_levels(table)
    if not doubtful.any() or (table.is_constant() and is_certain(sampler)):
        return None
    batches = [now * 2 if more else now for now, more in zip(evidence.batches, doubtful)]
    remedy, samples = _remedy(evidence), int(table.samples.sum())
    if (entry := doubtful_entry(table)) is None:
        message = (
            f"All {samples:,} samples have the same value, so there is no error bar: the payoff is "
            f"constant, or it depends on an event too rare to have been seen. {remedy}"
        )
    else:
        message = (
            f"The variance of {sampler.name_entry(entry)} rests on about "
            f"{support(table)[entry]:.0f} of {samples:,} samples, so the error bar cannot be "
            "trusted: it depends on a rare event or has a heavy tail, and larger samples may be "
            f"missing. {remedy} Capping the payoff would lighten its tail."
        )
    return Objection(
        Status.RARE_EVENT, message, batches=None if _has_searched(evidence) else batches
    )


def _remedy(evidence: Evidence) -> str:
    plain = evidence.sampler.uniform()
    if plain is None:
        return "For a rare event, use importance sampling."
    if plain.tilt is not None:
        return "No drift that samplers.tilted found makes the event common."
    return "For a rare event, use samplers.tilted."


def _calls(evidence: Evidence, level: int) -> float:
    """How many calls of compiled code a level has had."""
    batching, size = evidence.run.traits.batching, evidence.run.batch_size
    return evidence.batches[level] / batching.per_call(evidence.sampler.cost(level), size)


def _has_searched(evidence: Evidence) -> bool:
    """Whether the search for rare events on the doubtful levels has had its time.

    A run that is long anyway may take four times what it needs, if its support is under way.
    """
    table = evidence.table
    levels, entry = np.flatnonzero(doubtful_levels(table)).tolist(), doubtful_entry(table)
    calls = sum(_calls(evidence, level) for level in levels)
    policy = evidence.policy.rare_events
    hopeless = entry is None or support(table)[entry] < policy.hopeless_support
    is_long = evidence.run.cost >= policy.long_run * least_cost(table, evidence.variance)
    return calls >= policy.search_calls and bool(hopeless or is_long)


def _meets_noise(sde: SDE) -> Array:
    """Whether the diffusion is other than zero anywhere on the path that the drift alone takes."""
    steps = POLICY.rare_events.noiseless_steps
    times = jnp.linspace(0, sde.t1, steps + 1)
    (states,) = pilot_paths(sde, Euler(), times[:-1], np.zeros((1, steps, *sde.noise_shape)))
    return jnp.any(jax.vmap(sde.b)(times, states) != 0)


def is_certain(sampler: Sampler) -> bool:
    """Whether every sample is known to be the same, so that no rare event can be hiding."""
    if (plain := sampler.uniform()) is None:
        return False
    if plain.paths.is_settled():
        return True
    sde = fresh_views(plain.paths.sde)
    is_random = sde.start or sde.candidates() or sde.reactions or sde.is_its_scheme
    if is_random or np.any(sde.b(jnp.zeros(()), jnp.asarray(sde.x0))):
        return False
    return not cached_jit(_meets_noise)(sde.replace(jumps=None))


def rare_jumps(evidence: Evidence) -> Objection | None:
    """The variance says nothing of a crash that no path has had.

    Even if enough paths cost too much, some are taken: one event may change a relative tolerance.
    """
    if (plain := evidence.sampler.uniform()) is None:
        return None
    samples = _paths_to_meet_jumps(plain.paths.sde, evidence)
    cause, remedy = "Jumps are rare, and may be large", "Raise max_cost."
    if plain.tilt is not None:
        samples = max(samples, _paths_to_meet_the_unsteered(plain.tilt, evidence))
        cause = "samplers.tilted cannot steer jumps or a random start, which may cause the event"
        remedy = f"Raise {evidence.run.asked.name} or max_cost."
    if evidence.table.samples[0, 0] >= samples:
        return None
    message = (
        f"{cause}. To meet enough of them takes {samples:.2g} paths, which is beyond max_cost. "
        f"{remedy}"
    )
    is_hopeless = samples * evidence.sampler.cost(0) > evidence.max_cost
    if is_hopeless and _calls(evidence, 0) >= evidence.policy.rare_events.search_calls:
        return Objection(Status.RARE_EVENT, message)
    return Objection(
        Status.RARE_EVENT, message, batches=[2 * evidence.batches[0], *evidence.batches[1:]]
    )


def _paths_to_meet_jumps(sde: SDE, evidence: Evidence) -> float:
    policy = evidence.policy.rare_events
    if (jumps := sde.candidates()) < policy.rarest_jump:
        return 0.0
    doubt = policy.under_max_rate if sde.jumps and sde.jumps.is_thinned else 1
    return policy.jumps_to_meet / max(jumps / doubt, policy.rarest_jump)


def _paths_to_meet_the_unsteered(tilt: Tilt, evidence: Evidence) -> float:
    """The pilot cannot look for events that it cannot steer, so paths with no drift must.

    Derivatives need as many as the value would, to the best relative accuracy that is asked.
    """
    columns = evidence.run.traits.columns
    tol = evidence.sampler.tolerated(evidence.run.tol)
    value, tol = (np.abs(x[: len(tol)]).reshape(-1, columns) for x in (evidence.value, tol))
    with np.errstate(all="ignore"):
        scaled = np.where(value * value[:, :1] > 0, tol * value[:, :1] / value, tol[:, :1])
    plain = evidence.policy.rare_events.hits * np.max(np.ravel(tilt.unsteered) / scaled.min(axis=1))
    return float(plain / tilt.shares[0])

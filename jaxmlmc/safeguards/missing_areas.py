"""Would Lévy areas make a long run much shorter?

A step with areas is dearer, and they remove only one of the reasons for which levels differ. So a
pilot compares the two. It must be compiled, and runs only once a run is about to be long.
"""

import numpy as np

from jaxmlmc.results.status import Status
from jaxmlmc.safeguards.choices import revisable
from jaxmlmc.safeguards.looks import Looks
from jaxmlmc.safeguards.protocol import Evidence, Objection
from jaxmlmc.samplers.pilot import look
from jaxmlmc.schemes import areas


def missing_areas(evidence: Evidence, foreseen: float) -> Objection | None:
    """`foreseen` is the run's whole cost. Areas gain most on fine levels."""
    plain, traits = revisable(evidence, "areas"), evidence.run.traits
    if plain is None or traits.columns > 1:
        return None
    sde, policy = plain.paths.sde, evidence.policy.second_thoughts
    if areas.commutes(sde) or areas.obstacle(plain.paths.scheme, sde) or evidence.looks is None:
        return None
    # The twin does the same for less, where it helps.
    if plain.paths.antithetic or sde.motions > policy.area_motions:
        return None
    gain = _gain(evidence, evidence.looks)
    if not gain * (1 - evidence.run.cost / foreseen) > policy.area_gain:
        return None
    return Objection(Status.MAX_COST, "The noise does not commute.", {"areas": True})


def _gain(evidence: Evidence, looks: Looks) -> float:
    """The ratio of the two runs' times, on the levels so far and a few more like the last."""
    policy, table, own = evidence.policy.second_thoughts, evidence.table, evidence.sampler
    rival = looks.once("areas", lambda: own.following((*own.traits().choices, ("areas", True))))
    batches = -(-policy.area_samples // rival.traits().batching.size())
    pilot = lambda level: looks.once(("areas", level), lambda: look(rival, level, batches))
    with np.errstate(all="ignore"):
        variances = np.array([pilot(1 + n).variance[0] for n in range(evidence.finest)])
        shares = np.vstack([np.ones(table.mean.shape[1]), variances / table.variance[1:]])
    roots = np.sqrt(table.error_variance * table.samples * table.cost / evidence.variance)
    roots[-1] *= 1 + policy.area_levels
    ours, theirs = (np.max(np.nansum(x, axis=0)) ** 2 for x in (roots, roots * np.sqrt(shares)))
    return float(ours / theirs / policy.area_price) if np.isfinite(variances).all() else 0.0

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
from jaxmlmc.statistics.allocation import continued, optimal_cost

_TREND = 3  # corrections, whose variances give a trend


def missing_areas(evidence: Evidence, foreseen: float) -> Objection | None:
    """`foreseen` is the run's whole cost on the levels so far. Areas gain most on finer ones."""
    plain, traits = revisable(evidence, "areas"), evidence.run.traits
    if plain is None or traits.columns > 1 or evidence.finest < _TREND:
        return None
    sde, policy = plain.paths.sde, evidence.policy.second_thoughts
    if areas.commutes(sde) or areas.obstacle(plain.paths.scheme, sde) or evidence.looks is None:
        return None
    # The twin does the same for less, where it helps.
    if plain.paths.antithetic or sde.motions > policy.area_motions:
        return None
    without, with_them = _costs(evidence, evidence.looks)
    whole = max(foreseen, without)
    if not (1 - evidence.run.cost / whole) * without > policy.area_gain * with_them:
        return None
    return Objection(Status.MAX_COST, "The noise does not commute.", {"areas": True})


def _costs(evidence: Evidence, looks: Looks) -> tuple[float, float]:
    """What the whole run would cost without areas and with them, in steps that have none."""
    policy, table, own = evidence.policy.second_thoughts, evidence.table, evidence.sampler
    rival = looks.once("areas", lambda: own.following((*own.traits().choices, ("areas", True))))
    batches = -(-policy.area_samples // rival.traits().batching.size())
    pilot = lambda level: looks.once(("areas", level), lambda: look(rival, level, batches))
    levels = range(1, 1 + max(_TREND, int(np.sum(table.cost[1:] <= policy.area_steps))))
    theirs = np.vstack([table.variance[0], *(pilot(level).variance[0] for level in levels)])
    ours, costs = table.variance[: len(theirs)], table.cost[: len(theirs)]
    further = evidence.finest - levels[-1] + policy.area_levels

    def cost(variances: np.ndarray) -> float:
        """It counts the gain of Sobol's points, and more levels that follow the trend."""
        gains = np.nan_to_num((table.error_variance * table.samples)[: len(ours)] / ours)
        trend = np.fmin(variances[-1] / variances[-_TREND], 1) ** (1 / (_TREND - 1))
        variances = continued(variances * gains, trend, further)
        return optimal_cost(variances, continued(costs, 2, further), evidence.variance)

    with np.errstate(all="ignore"):
        return cost(ours), policy.area_price * cost(theirs) if np.isfinite(theirs).all() else np.inf

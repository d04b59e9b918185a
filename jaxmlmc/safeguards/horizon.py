"""If there is no t1, does a longer horizon lead anywhere?"""

import numpy as np

from jaxmlmc.results.status import Status
from jaxmlmc.safeguards.choices import PILOT_LEVELS
from jaxmlmc.safeguards.protocol import Evidence, Objection


def horizon(evidence: Evidence) -> Objection | None:
    """The pilot must have found a horizon, and doubling that of an exit must add less and less."""
    choices, table = dict(evidence.run.traits.choices), evidence.table
    if "doubt" in choices:
        return Objection(Status.HORIZON, choices["doubt"])
    if "lingers" not in choices or evidence.finest < 3:
        return None
    sizes, errors = np.abs(table.mean[-3:]), np.sqrt(table.error_variance[-3:])
    least = sizes[-1] - evidence.policy.bias.likely * errors[-1]
    is_clear = sizes[-1] > evidence.policy.bias.sure * errors[-1] + evidence.bias
    # Long steps can make the corrections grow too. But only an infinite mean makes the values'
    # mean square at least double with the horizon.
    squares = table.fine_mean**2 + table.fine_variance
    is_unbounded = squares[-1] > 2 * squares[-3]
    if not (grows := is_clear & is_unbounded & (least > sizes[0]) & (sizes[1] > sizes[0])).any():
        return None
    message = (
        f"Each doubling of the horizon adds more to {evidence.sampler.name_entry(grows.argmax())} "
        "than the one before, so its mean seems to be infinite: some paths leave very late, or "
        "never."
    )
    return Objection(Status.HORIZON, message)


def out_of_levels(evidence: Evidence) -> Objection | None:
    """Each level of an exit doubles the horizon too, so its paths soon have the most steps allowed.

    If none lingers, it is shorter steps that the bias needs. Four times as many on level 0 cost one
    level, and so halve the finest.
    """
    traits, choices = evidence.run.traits, dict(evidence.run.traits.choices)
    is_an_exit = "lingers" in choices
    if not is_an_exit or choices["lingers"] or not evidence.may("split"):
        return None
    if evidence.finest < traits.deepest or traits.deepest <= PILOT_LEVELS:
        return None
    return Objection(Status.MAX_LEVEL, "The steps are too long.", {"steps": 4 * choices["steps"]})

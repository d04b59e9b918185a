"""Is a long run spending its steps at times that hardly matter?

Finding out takes a pilot with a compilation of its own. So it is asked only once a run is about to
be dear, and only if its paths are so long that a graded mesh could be much shorter.
"""

import numpy as np

from jaxmlmc.results.status import Status
from jaxmlmc.safeguards.choices import revisable
from jaxmlmc.safeguards.protocol import Evidence, Objection
from jaxmlmc.samplers.auto import by_pilot, on_trial
from jaxmlmc.samplers.grading import error_density
from jaxmlmc.samplers.protocol import METHODS, Changes


def is_long(evidence: Evidence, cost: float) -> bool:
    """Whether a run of this cost would repay the compiling that other choices take."""
    return cost >= evidence.policy.grading.dear_calls * evidence.run.traits.batching.work


def uneven_error(evidence: Evidence, batches: list[int], foreseen: float) -> Objection | None:
    """`batches` are those that the run is about to have, and `foreseen` is its whole cost."""
    plain, policy = revisable(evidence, "times"), evidence.policy.grading
    # Tabulated steps resolve a fast mode at all times or not at all, so they must stay even.
    if plain is None or plain.paths.scheme.finest_split():
        return None
    choices = {name: x for name, x in evidence.run.traits.choices if name not in METHODS}
    costs = [plain.cost(level) for level in range(len(batches))]
    if not is_long(evidence, foreseen) and costs[-1] < policy.deep_steps:
        return None
    mean_steps, paths = float(np.average(costs, weights=batches)), plain.paths

    def could_pay(steps: float) -> bool:
        """Whether a level 0 of so many steps is cheap enough, if it needs as many samples."""
        share = steps / mean_steps
        return policy.gain * share <= 1 and share * foreseen <= evidence.max_cost

    if not could_pay(steps := paths.mesh.steps + policy.steps):
        return None
    density = error_density(paths, paths.mesh.steps * plain.split(0))
    if density is None or density.gain < policy.gain:
        return None

    def graded() -> Changes:
        base = paths.mesh.points()
        times = np.setdiff1d(density.refined(base, steps), base) / base[-1]
        wanted = choices | {"times": times.tolist()}
        return by_pilot(on_trial(paths.sde, paths.payoff, wanted), wanted)

    # Its long steps may be unstable, and level 0 must then split them all.
    changes = graded() if evidence.looks is None else evidence.looks.once("graded", graded)
    if not could_pay(steps * changes["split"]):
        return None
    return Objection(Status.MAX_COST, "Most of the error is made in a short time.", changes)

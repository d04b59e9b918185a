"""Are the last level's steps short enough for its corrections to mean anything?

A look deep would find the gross cases. These two bound an error that is only near the tolerance.
"""

import math

import numpy as np

from jaxmlmc.results.status import Status
from jaxmlmc.safeguards.protocol import Evidence, Objection
from jaxmlmc.samplers.stiffness import fastest_rate


def levels_lacking(evidence: Evidence, excess: float, order: float) -> int:
    """How many more an error needs, if it is `excess` times too large and falls like h^order.

    Adding up to three at once saves rounds, unless each must be compiled.
    """
    traits = evidence.run.traits
    lacking = math.log(max(1, excess), traits.refinement) / order
    most = 1 if traits.static_level else evidence.policy.planning.levels_at_once
    return int(np.clip(lacking, 1, most))


def time_resolution(evidence: Evidence) -> Objection | None:
    """Corrections say nothing of the detail in time that every mesh so far has stepped over."""
    excess = np.max(evidence.run.missed_bias(evidence.table) / evidence.bias)
    if excess <= 1:
        return None
    if nodes := dict(evidence.run.traits.choices).get("averaged"):
        return _finer_quadrature(evidence, nodes, excess)
    message = (
        f"The steps of level {evidence.finest} are too long for the detail in time of the drift, "
        "the diffusion, a boundary or the payoff's dates, or for the fastest modes of a field."
    )
    lacking = levels_lacking(evidence, excess, order=2) if excess < np.inf else 1
    return Objection(Status.MAX_LEVEL, message, level=evidence.finest + lacking)


def _finer_quadrature(evidence: Evidence, nodes: int, excess: float) -> Objection:
    """No level refines the means of averaged curves. If more nodes will not do, steps must."""
    plain, policy = evidence.sampler.uniform(), evidence.policy.auto
    assert plain is not None
    wanted = nodes * policy.more_nodes ** np.ceil(math.log(excess, policy.more_nodes))
    fits = wanted * plain.paths.sde.x0.size <= policy.most_node_floats
    changes = {"averaged": int(wanted) if fits else None} if evidence.may("averaged") else None
    message = (
        f"The drift or the diffusion has detail in time that {nodes:,} nodes cannot integrate to "
        "this tolerance. Give the SDE its breaks, or start a new run."
    )
    return Objection(Status.MAX_LEVEL, message, changes)


def stiffness(evidence: Evidence) -> Objection | None:
    """A stabilised scheme on long steps is wrong in much the same way on each level."""
    plain = evidence.sampler.uniform()
    if plain is None or (scheme := plain.paths.scheme.traits(plain.paths.sde).stabiliser) is None:
        return None
    if "horizon" in dict(evidence.run.traits.choices):  # whose pilot has resolved the drift
        return None
    longest = np.diff(plain.paths.mesh.points()).max() / plain.split(evidence.finest)
    if (excess := longest * fastest_rate(plain.paths.sde, scheme)) <= 1:
        return None
    message = (
        f"The steps of level {evidence.finest} are {excess:.2g} times too long for the drift's "
        "time scale, so the corrections cannot show the bias."
    )
    level = evidence.finest + levels_lacking(evidence, excess, order=1)
    return Objection(Status.MAX_LEVEL, message, level=level)

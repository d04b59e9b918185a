"""The sampler that docs/choosing.md leads to. Its choices rest on structure, not on numbers."""

import math
from typing import Any

from jaxmlmc.payoffs.european import European
from jaxmlmc.payoffs.fold import Fold
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.samplers import exact
from jaxmlmc.samplers.arguments import traced_problem
from jaxmlmc.samplers.branching import branching
from jaxmlmc.samplers.protocol import Level, Sampler, Traits
from jaxmlmc.samplers.review import Choices, Review
from jaxmlmc.samplers.uniform import MAX_SOBOL_MOTIONS, uniform
from jaxmlmc.sde import SDE
from jaxmlmc.support.settings import lenient
from jaxmlmc.tracing.calls import structure_of

_SAMPLERS: dict[str, Any] = {"uniform": uniform, "branching": branching}


class Auto(Sampler):
    sde: SDE
    payoff: Fold
    choices: Choices
    chosen: Sampler

    @classmethod
    def of(cls, sde: SDE, payoff: Fold, choices: Choices) -> "Auto":
        options = dict(choices)
        make, dates = _SAMPLERS[options.pop("sampler")], options.pop("mesh", None) == "dates"
        return cls(
            sde, payoff, choices, make(sde, payoff.on_mesh_points() if dates else payoff, **options)
        )

    def traits(self) -> Traits:
        return self.chosen.traits()._replace(choices=self.choices)

    def cost(self, level: int) -> float:
        return self.chosen.cost(level)

    def on(self, level: int) -> Level:
        return self.chosen.on(level)

    def review(self) -> Review:
        review = self.chosen.review()
        review.following = lambda choices: Auto.of(self.sde, self.payoff, choices)
        return review


def _commutes(sde: SDE) -> bool:
    """True proves that Milstein's step needs no Lévy areas."""
    additive = not structure_of(sde.diffusion).reads(1)
    return additive or sde.structure == "elementwise" or math.prod(sde.noise_shape) == 1


def _is_indicator(part: Fold) -> bool:
    return isinstance(part, European) and structure_of(part.f).is_piecewise_constant(0)


def _choose(sde: SDE, payoff: Fold) -> dict[str, Any]:
    law, parts, pinned = exact.law_of(sde), payoff.parts(), payoff.on_mesh_points()
    one_level = law and exact.is_autonomous(sde) and pinned.is_exact(law == "brownian")
    # That step makes its own noise, which a bridge would follow poorly.
    apart = law == "reverting" and not sde.correlation.is_identity
    options: dict[str, Any] = {
        "scheme": "exact" if one_level or (law and not apart) else "milstein"
    }
    if not _commutes(sde) and all(part.gains_from_twin for part in parts):
        options["antithetic"] = True
    final = all(isinstance(part, European) for part in parts)
    if final and not one_level and any(map(_is_indicator, parts)):
        return {"sampler": "branching", **options}
    if pinned.mesh_points() is not None:
        options["mesh"] = "dates"
    noise = "sobol" if math.prod(sde.noise_shape) <= MAX_SOBOL_MOTIONS else "fast"
    return {"sampler": "uniform", **options, "noise": noise}


@lenient
def auto(sde: SDE, payoff: Payoff) -> Sampler:
    """The best scheme, mesh, coupling and noise that we have for this problem.

    It steps to every date and break; exactly, if the SDE is linear; with Sobol noise; with the
    antithetic twin where noise may not commute; and with branching for an indicator, unless one
    exact level will do. A result prints what was chosen. The choices may improve in later
    releases, but a checkpoint continues with those that it began with.
    """
    sde, payoff = traced_problem(sde, payoff)
    return Auto.of(sde, payoff, tuple(_choose(sde, payoff).items()))

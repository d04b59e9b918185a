"""The sampler that docs/choosing.md leads to."""

import contextlib
import contextvars
import math
from typing import Any

import numpy as np

from jaxmlmc.payoffs.digital import Digital
from jaxmlmc.payoffs.european import European
from jaxmlmc.payoffs.fold import Fold
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.payoffs.stopped import Stopped
from jaxmlmc.samplers import stiffness
from jaxmlmc.samplers.arguments import traced_problem
from jaxmlmc.samplers.branching import branching
from jaxmlmc.samplers.mixing import given_the_variance
from jaxmlmc.samplers.pilot import first_level
from jaxmlmc.samplers.protocol import Choices, Level, Missed, Sampler, Traits
from jaxmlmc.samplers.scan.problem import Scan
from jaxmlmc.samplers.tilting import Tilted
from jaxmlmc.samplers.uniform import MAX_SOBOL_MOTIONS, Uniform, uniform
from jaxmlmc.sde import SDE
from jaxmlmc.steps import linear, stable
from jaxmlmc.support import checks
from jaxmlmc.support.progress import with_progress
from jaxmlmc.support.settings import lenient, setting
from jaxmlmc.tracing.calls import structure_of

_PILOT_STEPS = 2**12  # the most on any path of the pilot
_STIFF_STEPS = 2**8  # on level 0, beyond which implicit steps are tried
_IMPLICIT_COMPONENTS = 32  # unless the drift is linear
_EARLY = 1 / 16  # of t1
_BLIND_STEPS = 8  # on level 0, when tracers leave nothing to run a pilot on

_blind = contextvars.ContextVar("blind", default=False)


def without_pilots() -> contextlib.AbstractContextManager[None]:
    """For samplers that are made only to check their arguments."""
    return setting(_blind, True)


def has_pilots() -> bool:
    return not _blind.get()


def steps_in_the_mesh(choices: Choices) -> int:
    """A branching sampler has `split` in its mesh. A uniform one leaves out levels instead."""
    options = dict(choices)
    return max(2, options.get("split") or 1) if options["sampler"] == "branching" else 1


def later_split(choices: Choices, levels: int) -> int:
    """The `split` of a hierarchy that begins so many levels later."""
    return max(dict(choices).get("split") or 1, steps_in_the_mesh(choices)) * 2**levels


class Auto(Sampler):
    sde: SDE
    payoff: Fold
    choices: Choices
    chosen: Any

    @classmethod
    def of(cls, sde: SDE, payoff: Fold, choices: Choices) -> "Auto":
        options = dict(choices)
        family, split, tilt = (options.pop(name, None) for name in ("sampler", "split", "tilt"))
        stratified = options.pop("stratified", None)
        dated = payoff.on_mesh_points() if options.pop("mesh", None) else payoff
        if halvings := options.pop("graded", None):
            options["mesh"] = sde.on_its_clock().t0 + sde.t1 * 0.5 ** np.arange(1, 1 + halvings)
        problem = given_the_variance(sde, dated) if options.pop("given", None) else (sde, dated)
        if family == "branching":
            return cls(
                sde,
                payoff,
                choices,
                branching(sde, dated, steps=steps_in_the_mesh(choices), **options),
            )
        chosen: Any = uniform(*problem, **options).replace(first=split and split.bit_length() - 1)
        return cls(
            sde,
            payoff,
            choices,
            Tilted.of(chosen, *tilt).replace(stratified=stratified) if tilt else chosen,
        )

    def traits(self) -> Traits:
        return self.chosen.traits()._replace(choices=self.choices)

    def cost(self, level: int) -> float:
        return self.chosen.cost(level)

    def on(self, level: int) -> Level:
        return self.chosen.on(level)

    def following(self, choices: Choices) -> "Auto":
        differ = "sampler" in dict(choices) and dict(choices) != dict(self.choices)
        return Auto.of(self.sde, self.payoff, choices) if differ else self

    def uniform(self) -> Uniform:
        return self.chosen.uniform()

    def missed(self, level: int) -> Missed:
        return self.chosen.missed(level)

    def jump_remedy(self) -> str | None:
        return self.chosen.jump_remedy()


def _commutes(sde: SDE) -> bool:
    """True proves that Milstein's step needs no Lévy areas."""
    additive = not structure_of(sde.diffusion).reads(1)
    return additive or sde.structure == "elementwise" or math.prod(sde.noise_shape) == 1


def _is_indicator(part: Fold) -> bool:
    return isinstance(part, European) and structure_of(part.f).is_piecewise_constant(0)


def best_scheme(sde: SDE, one_level: bool) -> str:
    law = linear.law_of(linear.in_standard_form(sde))
    # That step makes its own noise, which a bridge would follow poorly.
    apart = law == "reverting" and not sde.correlation.is_identity
    if one_level or (law and not apart):
        return "exact"
    if sde.model:
        return "quadratic"
    return "tamed" if structure_of(sde.drift).may_outgrow(1) else "milstein"


def by_structure(sde: SDE, payoff: Fold) -> tuple[dict[str, Any], bool]:
    """The choices, and whether they need a pilot."""
    law = linear.law_of(linear.in_standard_form(sde))
    parts, pinned = payoff.parts(), payoff.on_mesh_points()
    one_level = bool(law) and linear.is_autonomous(sde) and pinned.is_exact(law == "brownian")
    options: dict[str, Any] = {"scheme": best_scheme(sde, one_level)}
    if not _commutes(sde) and not sde.model and all(part.gains_from_twin for part in parts):
        options["antithetic"] = True
    needs_pilot = not one_level and law not in ("brownian", "lognormal")
    final = all(isinstance(part, European) for part in parts)
    if sde.model == "heston" and all(isinstance(x, European | Digital) for x in parts):
        options["given"] = "variance"
    elif final and not one_level and any(map(_is_indicator, parts)):
        return {"sampler": "branching", **options}, needs_pilot
    if pinned.mesh_points() is not None:
        options["mesh"] = "dates"
    noise = "sobol" if math.prod(sde.noise_shape) <= MAX_SOBOL_MOTIONS else "fast"
    return {"sampler": "uniform", **options, "noise": noise}, needs_pilot


def _implicit_scheme(sde: SDE) -> str:
    """Backward Euler, unless its damping would cost many more steps than the midpoint rule."""
    backward, midpoint = (stiffness.fastest_rate(sde, name) for name in ("implicit", "midpoint"))
    return "midpoint" if backward > max(_STIFF_STEPS / sde.t1, 4 * midpoint) else "implicit"


def by_pilot(sde: SDE, payoff: Fold, choices: dict[str, Any], split: int = 1) -> dict[str, Any]:
    """With `split`: the steps of level 0 in each step of the mesh, at least as many as given."""

    def tried(scheme: str) -> Auto:
        trial = choices | {"sampler": "uniform", "scheme": scheme, "split": 1}
        return Auto.of(sde, payoff, tuple(trial.items()))

    sampler, least = tried(scheme := choices["scheme"]), split.bit_length() - 1
    levels_to = lambda steps: max(0, int(math.log2(steps / sampler.chosen.paths.mesh.steps)))
    if not has_pilots() or checks.is_traced(sampler):
        return choices | {"split": 2 ** levels_to(_BLIND_STEPS)}
    pilot = first_level(sampler, _PILOT_STEPS, least)
    most = stiffness.MOST_COMPONENTS if stable.is_linear(sde) else _IMPLICIT_COMPONENTS
    may_switch = scheme in ("milstein", "tamed") and sde.x0.size <= most
    # Tamed steps are stable however long they are, so the pilot may not see that they are too long.
    stiff = may_switch and scheme == "tamed"
    stiff = stiff and stiffness.fastest_rate(sde, scheme) * sde.t1 > _STIFF_STEPS
    first = pilot.result()
    if stiff or (may_switch and (first is None or first > levels_to(_STIFF_STEPS))):
        other = first_level(tried(implicit := _implicit_scheme(sde)), _PILOT_STEPS).result()
        # Its steps cost several times as much.
        if other is not None and (first is None or scheme == "tamed" or other + 2 < first):
            scheme, first = implicit, other
        elif first is None and (scheme == "tamed" or implicit == "midpoint"):
            scheme = implicit
    first = max(least, levels_to(_PILOT_STEPS / 2)) if first is None else first
    return choices | {"scheme": scheme, "split": 2**first}


def graded(sde: SDE, payoff: Fold) -> dict[str, Any]:
    """Steps that halve towards t0, if the value of an exit jumps at a very early date."""
    if not any(isinstance(x, Stopped) for x in payoff.parts()) or checks.is_traced(sde, payoff):
        return {}
    share = Scan(sde, payoff, 1).early_date / sde.t1
    return {"graded": math.ceil(-math.log2(share))} if share < _EARLY else {}


def _choose(sde: SDE, payoff: Fold) -> dict[str, Any]:
    choices, needs_pilot = by_structure(sde, payoff)
    choices |= graded(sde, payoff) if has_pilots() else {}
    return by_pilot(sde, payoff, choices) if needs_pilot else choices


def auto_following(sde: Any, payoff: Any, choices: Choices) -> Sampler:
    """`auto`, but with no pilot if these choices are its own."""
    if "sampler" not in dict(choices):
        return auto(sde, payoff)
    return Auto.of(*traced_problem(sde, payoff), choices)


@lenient
@with_progress
def auto(sde: SDE, payoff: Payoff) -> Sampler:
    """The best scheme, mesh, coupling and noise that we have for this problem.

    It steps to every date and break, with the model's own step or a stable one; with Sobol noise;
    with the antithetic twin where noise may not commute; and with branching for an indicator,
    unless one exact level will do. For an SDE that may be stiff, a pilot run picks level 0,
    and a run that finds that level unstable or useless chooses again.

    A result prints what was chosen. The choices may improve in later releases, but a checkpoint
    continues with those that it began with. Under your own `jit` or `grad` there is no pilot, and
    level 0 has about 8 steps.
    """
    sde, payoff = traced_problem(sde, payoff)
    return Auto.of(sde, payoff, tuple(_choose(sde, payoff).items()))

"""The sampler that chooses for itself: first from the traces of a problem, and then by a pilot.

Its choices are plain values, so that a checkpoint can hold them and a safeguard can change them:

    sampler     "uniform" or "branching"
    scheme, antithetic, noise, areas     as in that sampler
    mesh        "dates", to step to each date of the payoff
    averaged    the nodes with which curves are averaged over each step; see `schemes.averaged`
    graded      how many times the first step is halved towards the start
    times       further points of the mesh, as shares of the horizon; see `samplers.grading`
    given       "variance", for a payoff under Heston's model that is conditioned on that path
    split       the steps of level 0 in each step of the mesh
    tilt, stratified     the drifts of importance sampling, as in `paths.tilting.Tilt`
"""

import contextlib
import contextvars
import math

import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.progress import with_progress
from jaxmlmc._support.settings import entry_point, setting
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc.equations.sde import SDE
from jaxmlmc.paths import conditional_heston
from jaxmlmc.paths.problem import suited_to, traced_problem
from jaxmlmc.paths.tilting import Tilt
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers import stiffness
from jaxmlmc.samplers.branching import branching
from jaxmlmc.samplers.linear_parts import has_a_mild_remainder, stable_steps
from jaxmlmc.samplers.paths import MAX_SOBOL_MOTIONS, PathSampler
from jaxmlmc.samplers.pilot import first_level
from jaxmlmc.samplers.protocol import Changes, Choices, Level, Missed, Sampler, Traits
from jaxmlmc.samplers.time_resolution.problem import TimeResolution
from jaxmlmc.samplers.uniform import Uniform, uniform
from jaxmlmc.schemes import exponential
from jaxmlmc.schemes.areas import commutes
from jaxmlmc.schemes.averaged import can_be_averaged
from jaxmlmc.schemes.choice import exact_scheme
from jaxmlmc.schemes.exact import in_standard_form
from jaxmlmc.schemes.quadratic import Quadratic

_blind = contextvars.ContextVar("blind", default=False)
_patient = contextvars.ContextVar("patient", default=False)


def without_pilots() -> contextlib.AbstractContextManager[None]:
    """A context for samplers that are made only to check their arguments."""
    return setting(_blind, True)


def with_pilots_put_off() -> contextlib.AbstractContextManager[None]:
    """A context in which `auto` leaves the pilot to its caller, if no level can be unstable."""
    return setting(_patient, True)


def has_pilots() -> bool:
    return not _blind.get()


def steps_in_the_mesh(choices: Choices) -> int:
    """A branching sampler has `split` in its mesh. A uniform one leaves out levels instead."""
    options = dict(choices)
    return max(2, options.get("split") or 1) if options["sampler"] == "branching" else 1


def later_split(choices: Choices, levels: int) -> int:
    """The `split` of a hierarchy that begins so many levels later."""
    return max(dict(choices).get("split") or 1, steps_in_the_mesh(choices)) * 2**levels


def _levels_left_out(split: int | None) -> int | None:
    return split and split.bit_length() - 1


class Auto(Sampler):
    """A problem, some choices, and the sampler that they make."""

    sde: SDE
    payoff: TracedPayoff
    choices: Choices
    chosen: PathSampler
    awaits_pilot: bool = False

    @classmethod
    def of(cls, sde: SDE, payoff: TracedPayoff, given: Choices | Changes) -> "Auto":
        options = dict(given)
        choices = tuple(options.items())
        family, split, tilt = (options.pop(name, None) for name in ("sampler", "split", "tilt"))
        nodes = options.pop("averaged", None)
        tilt = tilt and Tilt.of(tilt, stratified=options.pop("stratified", False))
        dated = payoff.on_mesh_points() if options.pop("mesh", None) else payoff
        halvings = 0.5 ** np.arange(1, 1 + options.pop("graded", 0))
        if len(shares := np.append(halvings, options.pop("times", ()))):
            options["mesh"] = sde.on_its_clock().t0 + sde.t1 * shares
        problem = sde, dated
        if options.pop("given", None):
            problem = conditional_heston.given_the_variance(sde, dated)
        if family == "branching":
            chosen = branching(*problem, steps=steps_in_the_mesh(choices), **options)
        else:
            chosen = uniform(*problem, **options).replace(first=_levels_left_out(split))
            chosen = chosen.averaged(nodes) if nodes else chosen  # type: ignore[attr-defined]
        assert isinstance(chosen, PathSampler)
        return cls(sde, payoff, choices, chosen.replace(tilt=tilt))

    def traits(self) -> Traits:
        return self.chosen.traits()._replace(choices=self.choices)

    def cost(self, level: int) -> float:
        return self.chosen.cost(level)

    def on(self, level: int) -> Level:
        return self.chosen.on(level)

    def following(self, choices: Choices) -> "Auto":
        wanted, own = dict(choices), dict(self.choices)
        if "sampler" not in wanted or wanted == own:
            return self
        if wanted | {"split": 0} == own | {"split": 0} and own["sampler"] == "uniform":
            # Only level 0 moves, so nothing need be traced again.
            chosen = self.chosen.replace(first=_levels_left_out(wanted.get("split")))
            return self.replace(choices=choices, chosen=chosen, awaits_pilot=False)
        return Auto.of(self.sde, self.payoff, choices)

    def uniform(self) -> Uniform | None:
        return self.chosen.uniform()

    def missed(self, level: int) -> Missed:
        return self.chosen.missed(level)

    def jump_remedy(self) -> str | None:
        return self.chosen.jump_remedy()


# Choices from the traces.


def _is_an_indicator(part: TracedPayoff) -> bool:
    f = part.final_function()
    return f is not None and f.structure.is_piecewise_constant(0)


def has_one_level(sde: SDE, payoff: TracedPayoff) -> bool:
    """Whether exact steps to the payoff's dates leave no bias."""
    exact = exact_scheme(in_standard_form(sde))
    if exact is None or exact.weak_order(sde) < math.inf or not sde.has_free_steps:
        return False
    return payoff.on_mesh_points().is_exact(exact.traits(sde).exact_bridges)


def _is_a_linear_system(sde: SDE, payoff: TracedPayoff) -> bool:
    """Whether the exact steps of `schemes.exponential` will serve, where no simpler ones do."""
    dated = payoff.on_mesh_points()
    if sde.scheme or exact_scheme(sde) or dated.reads_bridges() or not exponential.is_linear(sde):
        return False
    return _tabulated_levels(sde, dated) > 0


def _tabulated_levels(sde: SDE, dated: TracedPayoff) -> int:
    """How many levels those steps can have, if every step of the mesh has its own length."""
    steps = 1 + sum(len(x) for x in (dated.mesh_points(), sde.breaks) if x is not None)
    return exponential.depth_for(sde, steps)


def _averaging(sde: SDE, payoff: TracedPayoff) -> Changes:
    """The choice to average the SDE's curves, if that leaves one exact level."""
    dated, policy = payoff.on_mesh_points(), POLICY.auto
    steps = 1 if (dates := dated.mesh_points()) is None else len(dates)
    is_small = policy.nodes * sde.x0.size <= policy.most_node_floats
    suits = is_small and dated.is_exact(False) and can_be_averaged(in_standard_form(sde), steps)
    return {"averaged": policy.nodes} if suits else {}


def best_scheme(sde: SDE, one_level: bool) -> str:
    """The name of the scheme to try first."""
    exact = exact_scheme(in_standard_form(sde))
    # A bridge follows a step poorly if that has noise of its own.
    if one_level or (exact is not None and exact.noise(sde) is None):
        return "exact"
    if sde.scheme is not None:
        return "quadratic" if isinstance(sde.scheme, Quadratic) else "preferred"
    return "tamed" if structure_of(sde.drift).may_outgrow(1) else "milstein"


def by_structure(sde: SDE, payoff: TracedPayoff) -> tuple[Changes, bool]:
    """The choices that the traces suggest, and whether a pilot must still find level 0."""
    payoff = suited_to(sde, payoff)
    averaging = _averaging(sde, payoff)
    one_level = bool(averaging) or has_one_level(sde, payoff) or _is_a_linear_system(sde, payoff)
    parts = payoff.parts()
    own = exact_scheme(in_standard_form(sde)) or sde.scheme
    is_safe = own is not None and not own.traits(sde).needs_pilot and sde.has_free_steps
    needs_pilot = not (one_level or is_safe)
    options: Changes = {"scheme": best_scheme(sde, one_level), **averaging}
    may_have_twins = sde.scheme is None and sde.reactions is None
    if may_have_twins and not commutes(sde) and all(x.traits().gains_from_twin for x in parts):
        options["antithetic"] = True
    if conditional_heston.suits(sde, payoff):
        options["given"] = "variance"
    elif payoff.reads_only("final") and not one_level and any(map(_is_an_indicator, parts)):
        return {"sampler": "branching", **options}, needs_pilot
    if payoff.on_mesh_points().mesh_points() is not None:
        options["mesh"] = "dates"
    noise = "sobol" if sde.motions <= MAX_SOBOL_MOTIONS else "fast"
    return {"sampler": "uniform", **options, "noise": noise}, needs_pilot


def graded(sde: SDE, payoff: TracedPayoff) -> Changes:
    """Steps that halve towards t0, if the value of an exit jumps at a very early date."""
    if all(x.traits().exit_value is None for x in payoff.parts()) or checks.is_traced(sde, payoff):
        return {}
    share = TimeResolution(sde, payoff, 1).early_date / sde.t1
    return {"graded": math.ceil(-math.log2(share))} if share < POLICY.auto.early_share else {}


# Choices from a pilot.


def on_trial(sde: SDE, payoff: TracedPayoff, choices: Changes) -> Auto:
    """The plain hierarchy on which a pilot tries these choices."""
    return Auto.of(sde, payoff, choices | {"sampler": "uniform", "split": 1})


def by_pilot(
    sampler: Auto, choices: Changes, split: int = 1, *, stand_in: Sampler | None = None
) -> Changes:
    """The choices with a `split` that is at least the given one, and implicit steps if they pay.

    `sampler` is the one that `on_trial` makes of them. A `stand_in` with the same values may draw
    its samples, so that the pilot needs no kernel of its own.
    """
    policy, scheme, least = POLICY.auto, choices["scheme"], split.bit_length() - 1
    sde = sampler.sde
    level_of = lambda steps: max(0, int(math.log2(steps / sampler.chosen.paths.mesh.steps)))
    if not has_pilots() or checks.is_traced(sampler):
        return choices | {"split": 2 ** level_of(policy.blind_steps)}

    if scheme == "exponential":  # longer steps may all blow up alike, which looks like agreement
        least = max(least, level_of(2 * max(1, stable_steps(sde))))
    pilot = first_level(stand_in or sampler, policy.pilot_steps, least)
    most = policy.linear_components if sde.has_a_linear_drift else policy.implicit_components
    may_switch = scheme in ("milstein", "tamed") and sde.x0.size <= most
    is_tamed = scheme == "tamed"
    # Tamed steps are stable however long they are, so the pilot may not see that they are too long.
    is_stiff = (
        may_switch
        and is_tamed
        and stiffness.fastest_rate(sde, scheme) * sde.t1 > policy.stiff_steps
    )
    first = pilot.result()
    if is_stiff or (may_switch and (first is None or first > level_of(policy.stiff_steps))):
        implicit = _implicit_scheme(sde)
        rival = on_trial(sde, sampler.payoff, choices | {"scheme": implicit})
        other = first_level(rival, policy.pilot_steps).result()
        if other is not None and (
            first is None or is_tamed or other + policy.implicit_levels < first
        ):
            scheme, first = implicit, other
        elif first is None and (is_tamed or implicit == "midpoint"):
            scheme = implicit
    if first is None:
        first = max(least, level_of(policy.pilot_steps / 2))
    return choices | {"scheme": scheme, "split": 2**first}


def _suits_exponential_steps(sde: SDE, payoff: TracedPayoff, choices: Changes) -> bool:
    """A stiff scalar has implicit steps, which need no tables."""
    may_switch = choices["scheme"] in ("milstein", "tamed") and sde.x0.size > 1
    if not (may_switch and has_pilots()) or checks.is_traced(sde, payoff):
        return False
    dated = payoff.on_mesh_points()
    fits = _tabulated_levels(sde, dated) >= POLICY.auto.exponential_levels
    return fits and not dated.reads_bridges() and has_a_mild_remainder(sde)


def _implicit_scheme(sde: SDE) -> str:
    """Backward Euler, unless its damping would cost many more steps than the midpoint rule."""
    backward, midpoint = (stiffness.fastest_rate(sde, name) for name in ("implicit", "midpoint"))
    most = max(POLICY.auto.stiff_steps / sde.t1, POLICY.auto.midpoint_gain * midpoint)
    return "midpoint" if backward > most else "implicit"


def auto_following(sde: SDE, payoff: Payoff, choices: Choices) -> Sampler:
    """`auto`, but with no pilot if these choices are its own."""
    if "sampler" not in dict(choices):
        return auto(sde, payoff)
    return Auto.of(*traced_problem(sde, payoff), choices)


@entry_point
@with_progress
def auto(sde: SDE, payoff: Payoff) -> Sampler:
    """The best scheme, mesh, coupling and noise that we have for this problem.

    It steps to every date and break, with the model's own step or a stable one; with Sobol noise;
    with the antithetic twin where noise may not commute; and with branching for an indicator,
    unless one exact level will do. For an SDE that may be stiff, a pilot run picks level 0,
    and a run that finds that level unstable or useless chooses again. A long run whose error is
    made in a short time starts again on a graded mesh.

    A result prints what was chosen. The choices may improve in later releases, but a checkpoint
    continues with those that it began with. Under your own `jit` or `grad` there is no pilot, and
    level 0 has about 8 steps.

    Args:
        sde, payoff: the problem.

    Returns:
        A sampler.

    Raises:
        ValueError: if the payoff does not suit the SDE.
        TypeError: if JAX cannot trace one of the functions.

    Example:
        `jm.greeks(lambda s0: jm.samplers.auto(jm.models.gbm(s0, 0.05, 0.2, 1), payoff), ...)`
    """
    if isinstance(sde, SDE) and sde.is_endless:
        from jaxmlmc.samplers.long_runs.sampler import without_end  # which builds on this module

        return without_end(sde, payoff)
    sde, payoff = traced_problem(sde, payoff)
    choices, needs_pilot = by_structure(sde, payoff)
    if _suits_exponential_steps(sde, payoff, choices):
        choices |= {"scheme": "exponential"}
    choices |= graded(sde, payoff) if has_pilots() else {}
    if not needs_pilot:
        return Auto.of(sde, payoff, choices)
    tried = on_trial(sde, payoff, choices)
    traits = tried.chosen.paths.scheme.traits(sde)
    is_safe = traits.is_stable and not traits.stabiliser and choices["sampler"] == "uniform"
    if is_safe and _patient.get() and has_pilots():
        return tried.replace(awaits_pilot=True)
    return tried.following(tuple(by_pilot(tried, choices).items()))

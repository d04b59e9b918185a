"""The sampler of a problem with no t1. Its choices are plain values, as those of `auto` are:

scheme, antithetic, noise     as in `uniform`
horizon, steps                the pilot's time, and the steps of level 0 in it
lingers, contracts            as in `levels`
doubt                         why the pilot found no horizon, if it did not
"""

import functools
import math

import numpy as np

from jaxmlmc._backend.compiling import in_background
from jaxmlmc._support import checks
from jaxmlmc._support.types import PyTree
from jaxmlmc.equations import coefficients
from jaxmlmc.equations.sde import SDE
from jaxmlmc.paths.problem import Paths, checked_paths, traced_equation, traced_problem
from jaxmlmc.paths.steps import outline
from jaxmlmc.payoffs.endless import Endless
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.payoffs.stopped import Stopped
from jaxmlmc.payoffs.time_average import TimeAverage
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.auto import Auto, best_scheme, has_pilots
from jaxmlmc.samplers.long_runs.exiting import exiting
from jaxmlmc.samplers.long_runs.levels import EXIT_STEPS, LongRun, Stationary, UntilExit
from jaxmlmc.samplers.long_runs.mixing import Mixing
from jaxmlmc.samplers.long_runs.search import first_horizon
from jaxmlmc.samplers.protocol import Changes, Choices
from jaxmlmc.schemes import exponential

_POLICY = POLICY.long_runs


class WithoutEnd(Auto):
    """Its `sde` has any finite t1, in place of the user's."""

    scheme: PyTree = None  # the user's own, which is no plain value

    host_only = ("scheme",)

    def following(self, choices: Choices) -> "WithoutEnd":
        if "horizon" not in dict(choices) or dict(choices) == dict(self.choices):
            return self
        return _made(self.sde, self.payoff, dict(choices), self.scheme)


def _up_to(
    sde: SDE, scheme: PyTree, twins: bool, horizon: float, payoff: TracedPayoff, steps: int = 1
) -> Paths:
    endless = lambda part: Endless.of(part, horizon) if isinstance(part, Stopped) else part
    sde = sde.replace(t1=np.float64(horizon))
    return checked_paths(sde, payoff.with_parts(endless), scheme, steps, twins)


def _made(sde: SDE, payoff: TracedPayoff, choices: Changes, scheme: PyTree) -> WithoutEnd:
    horizon = choices.get("horizon", float(sde.t1) if not checks.is_traced(sde.t1) else 1.0)
    steps = choices.get("steps", _POLICY.first_steps)
    kind: type[LongRun] = UntilExit
    up_to = functools.partial(_up_to, sde, scheme or choices["scheme"], choices["antithetic"])
    if isinstance(payoff, TimeAverage):  # The pilot's two windows become the one of level 0.
        window = payoff.replace(start=horizon / 4, stop=3 * horizon / 4)
        kind, paths, split = Stationary, up_to(3 * horizon / 4, window, 3), steps // 4
    else:
        paths, split = up_to(horizon, payoff, EXIT_STEPS), steps // EXIT_STEPS
    flags: Changes = {name: choices[name] for name in ("lingers", "contracts") if name in choices}
    flags |= {"is_blind": "horizon" not in choices, "is_doubted": "doubt" in choices}
    shape, book = outline(paths)
    chosen = kind(shape, paths, choices["noise"], book, 2, split.bit_length() - 1, **flags)
    return WithoutEnd(sde, payoff, tuple(choices.items()), chosen, scheme=scheme)


def _by_pilot(sde: SDE, payoff: TracedPayoff, scheme: PyTree) -> Changes:
    up_to = functools.partial(_up_to, sde, scheme, False)
    paths, count = up_to(float(sde.t1), payoff), _POLICY.paths
    starts = sde.x0[None] if sde.start is None else np.asarray(coefficients.some_starts(sde.start))
    starts = np.moveaxis(starts[np.arange(count) % len(starts)], 0, -1)
    if not isinstance(payoff, TimeAverage):
        judge = functools.partial(exiting, lambda horizon: up_to(horizon, payoff), starts)
        return first_horizon(paths, starts, judge, has_exact_steps=False)
    mixing = Mixing(up_to, starts[..., : count // 2], payoff.scatters)
    is_exact = paths.scheme.weak_order(sde) == math.inf and sde.has_free_steps
    takes_the_stiff_part = isinstance(paths.scheme, exponential.Exponential)
    return first_horizon(paths, starts, mixing, has_exact_steps=is_exact or takes_the_stiff_part)


def without_end(
    sde: SDE, payoff: Payoff, scheme: PyTree = None, antithetic: bool = False, noise: str = "fast"
) -> WithoutEnd:
    """The sampler of `payoffs.stopped` or of a stationary mean, on an SDE whose t1 is infinite."""
    sde = traced_equation(sde)
    latest = 1.0 if sde.breaks is None else 2 * sde.breaks.max() + (sde.breaks.max() == 0)
    sde, traced = traced_problem(sde.replace(t1=latest), payoff)
    is_an_average = isinstance(traced, TimeAverage)
    if is_an_average:
        _check_that_nothing_changes(sde)
        sde = sde.replace(breaks=None, t1=1.0)
    elif not all(isinstance(part, Stopped) for part in traced.parts()):
        raise ValueError(
            "t1 is infinite, so the payoff must be payoffs.stopped, or a book of those. For the "
            "mean of f(x) in the long run, use stationary."
        )
    name = best_scheme(sde, is_an_average and exponential.is_linear(sde))
    name = "heun" if name in ("milstein", "tamed") else name
    choices: Changes = {
        "scheme": name if scheme is None else "given",
        "antithetic": antithetic,
        "noise": checks.choice("with no t1, noise", noise, ("fast", "jax")),
    }
    if has_pilots() and not checks.is_traced(sde, traced):
        choices |= in_background(_by_pilot, sde, traced, scheme or name).result()
    return _made(sde, traced, choices, scheme)


def _check_that_nothing_changes(sde: SDE) -> None:
    """A stationary law needs an SDE that is the same at all times."""
    place_of_t = lambda name: {"size": 1}.get(name, 0)
    for name, function in sde.functions().items():
        takes_t = hasattr(function, "structure") and name.split()[0] not in ("x0", "level")
        if takes_t and function.structure.reads(place_of_t(name)):  # type: ignore[union-attr]
            raise ValueError(
                f"{name} depends on t, so the SDE has no stationary law. For a periodic force, "
                "make its sine and cosine part of the state."
            )
    if sde.events_on_dates:
        raise ValueError("an SDE with events on given dates has no stationary law")

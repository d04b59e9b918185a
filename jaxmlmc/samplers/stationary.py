"""The sampler of a stationary mean."""

import math

import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import Function
from jaxmlmc.equations.sde import SDE
from jaxmlmc.payoffs.time_average import TimeAverage
from jaxmlmc.samplers.auto import auto
from jaxmlmc.samplers.protocol import Sampler


def stationary_problem(sde: SDE, f: Function, scatter: bool) -> tuple[SDE, TimeAverage]:
    """The SDE with no t1, and the payoff that stands for the mean of f in the long run."""
    checks.instance("sde", sde, SDE, "jaxmlmc.SDE or jaxmlmc.models")
    scatters = checks.choice("scatter", scatter, (False, True))
    return sde.replace(t1=np.float64(math.inf)), TimeAverage(
        checks.function("f", f), scatters=scatters
    )


@entry_point
def stationary(sde: SDE, f: Function, *, scatter: bool = True) -> Sampler:
    """The hierarchy behind `jaxmlmc.stationary`, for `greeks`, `diagnose` and `evaluate`.

    Derivatives are pathwise, and exist if two paths on the same noise come together. If they do
    not, as in a chaotic system, derivatives are refused.

    Args:
        sde, f, scatter: as in `jaxmlmc.stationary`.

    Returns:
        A sampler, whose values have the shape of `f`'s result.

    Raises:
        ValueError: if the SDE depends on the time.

    Example:
        `jm.greeks(lambda k: jm.samplers.stationary(model(k), f), 1.0, key=key, tol=0.01)`
    """
    return auto(*stationary_problem(sde, f, scatter))

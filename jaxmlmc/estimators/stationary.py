"""The mean of a function of the state in the long run."""

from typing import Any

from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import Function, Key, PyTree
from jaxmlmc.equations.sde import SDE
from jaxmlmc.estimators.estimate import estimate
from jaxmlmc.results.result import Result
from jaxmlmc.samplers.stationary import stationary_problem


@entry_point
def stationary(
    sde: SDE, f: Function, *, key: Key, tol: PyTree = None, scatter: bool = True, **options: Any
) -> Result:
    """The mean of `f(x)` under the SDE's stationary law, with a root-mean-square error of `tol`.

    Each path averages f over a window of time. Each level halves the steps and waits longer before
    that window, so the distance from equilibrium is part of the bias that the run controls. The
    coarse path starts later on the same noise, as in Glynn and Rhee, *Exact estimation for Markov
    chain equilibrium expectations*. Beta is 2 if paths on the same noise come together, and 0 in a
    chaotic system.

    A pilot finds the time that the SDE takes to forget its start, from `x0` and from starts that
    are scattered far from it. If some component has no stationary law, or there are wells that the
    paths do not cross, the run ends unconverged with `Status.HORIZON`.

    Args:
        sde: an equation that does not depend on the time. Its `t1` is ignored.
        f: `f(x)`. It may return a number, an array or booleans.
        key, tol: as in `estimate`.
        scatter: False leaves out the scattered starts, and so trusts that the paths from `x0` see
            all that matters.
        options: any other keyword argument of `estimate`, such as `rtol` or `checkpoint`.

    Returns:
        A `Result`, whose value has the shape of `f`'s.

    Raises:
        ValueError: if the SDE depends on the time, or as in `estimate`.

    Example:
        `jm.stationary(jm.SDE(lambda t, x: x - x**3, lambda t, x: 0.7, 1.0, jnp.inf), jnp.square,
        key=key, tol=0.002)`
    """
    return estimate(*stationary_problem(sde, f, scatter), key=key, tol=tol, **options)

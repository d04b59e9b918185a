"""Is the drift a stiff linear part with a mild remainder, and what do exponential steps miss then?

A mode that is much faster than a step has the spread that the linear part alone would give it. The
remainder changes the mode's rate by some share, and so its variance. That error is the same on
every level until the steps resolve the mode, so no correction shows it.
"""

import weakref
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import in_background, tuned_jit
from jaxmlmc.equations.mesh import Even
from jaxmlmc.equations.sde import SDE
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.protocol import Missed
from jaxmlmc.samplers.stiffness import jacobians_along, visited
from jaxmlmc.schemes import exponential
from jaxmlmc.schemes.exponential import Exponential, LinearPart

_POLICY = POLICY.stiffness


class _Rates(NamedTuple):
    linear: np.ndarray  # the eigenvalues of the linear part
    remainder: float  # the typical spectral radius of the remainder's Jacobian


_known: weakref.WeakKeyDictionary[SDE, _Rates] = weakref.WeakKeyDictionary()


def _jacobians(sde: SDE, scheme: Exponential, steps: int) -> Array:
    return jacobians_along(sde, *visited(sde, scheme, steps))


def _rate_of_the_remainder(sde: SDE, matrix: np.ndarray) -> float:
    """It is infinite if even the finer pilot's steps are too long for it."""
    if sde.has_a_linear_drift and sde.is_autonomous:
        return 0.0
    for steps in (_POLICY.steps, _POLICY.finer_steps):
        scheme = Exponential().on(sde, Even(steps, sde.t1))
        found = np.asarray(tuned_jit(_jacobians, "steps")(sde, scheme, steps), float) - matrix
        if np.isfinite(found).all():
            rate = np.quantile(np.abs(np.linalg.eigvals(found)).max(axis=1), _POLICY.typical)
            if rate * sde.t1 <= steps:
                return float(rate)
    return np.inf


def _measured(sde: SDE, least_stiffness: float) -> _Rates | None:
    if sde not in _known:
        matrix = np.nan_to_num(LinearPart.of(sde).matrix, posinf=0, neginf=0)
        eigenvalues = np.linalg.eigvals(matrix)
        if np.abs(eigenvalues).max() * sde.t1 < least_stiffness:
            return None
        _known[sde] = _Rates(eigenvalues, _rate_of_the_remainder(sde, matrix))
    return _known[sde]


def has_a_mild_remainder(sde: SDE) -> bool:
    """Whether a traced SDE suits exponential steps, and explicit ones would be far shorter."""
    if not exponential.suits(sde):
        return False
    rates = in_background(_measured, sde, POLICY.auto.stiff_steps).result()
    return bool(rates and _POLICY.mildness * rates.remainder <= np.abs(rates.linear).max())


def stable_steps(sde: SDE) -> float:
    """How many exponential steps it takes to resolve a mild remainder."""
    return in_background(_measured, sde, 0.0).result().remainder * float(sde.t1)


def missed_by_fast_modes(sde: SDE, step: float) -> Missed:
    """The most that exponential steps of this length get wrong in the spread of a mode."""
    linear, remainder = in_background(_measured, sde, 0.0).result()
    unresolved = np.abs(linear[np.abs(linear) * step > 2])
    return Missed(remainder / unresolved.min() / 2) if len(unresolved) else Missed()

"""How short the steps of a stabilised scheme must be before its corrections can be believed.

On steps longer than the drift's time scale, such a scheme is wrong in much the same way on every
level. The time scale is measured along pilot paths over the whole horizon. A short transient does
not count.
"""

import functools
import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import in_background, tuned_jit
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc.equations.sde import SDE
from jaxmlmc.paths.pilot import pilot_paths
from jaxmlmc.policy import POLICY
from jaxmlmc.schemes.implicit import Implicit, damping_rate
from jaxmlmc.schemes.protocol import Scheme
from jaxmlmc.schemes.tamed import Tamed, tamed_rate


class _Survey(NamedTuple):
    rate: float  # `tamed_rate` or `damping_rate`
    eigenvalues: np.ndarray  # of the drift's Jacobian: (places, components)


_surveys: weakref.WeakKeyDictionary[SDE, dict[bool, _Survey]] = weakref.WeakKeyDictionary()


def visited(sde: SDE, scheme: Scheme, steps: int) -> tuple[Array, Array]:
    """The times of so many equal steps, and the states of a few pilot paths on them."""
    times, shape = jnp.arange(steps) / steps * sde.t1, (POLICY.stiffness.paths, steps)
    normals = np.random.default_rng(0).standard_normal((*shape, *sde.noise_shape))
    return times, pilot_paths(sde, scheme, times, normals)


def jacobians_along(sde: SDE, times: Array, states: Array) -> Array:
    """The drift's Jacobians at places spread over those paths and times: (places, d, d)."""
    policy, size = POLICY.stiffness, sde.x0.size
    count = int(np.clip(policy.jacobian_entries // size**2, *policy.jacobians))
    if sde.has_a_linear_drift and not structure_of(sde.drift).reads(0):
        count = 1
    places = (2 * np.arange(count) + 1) * len(times) // (2 * count)
    chosen = times[places], states[np.arange(count) % policy.paths, places]
    return jax.vmap(jax.jacfwd(sde.a, 1))(*chosen).reshape(count, size, size)


def _along_paths(sde: SDE, tamed: bool, steps: int) -> tuple[Array, Array]:
    """The typical rate, and the drift's Jacobians if an implicit scheme could use them."""
    scheme, rate = (Tamed(), tamed_rate) if tamed else (Implicit(), damping_rate)
    (times, states), stride = visited(sde, scheme, steps), steps // POLICY.stiffness.steps
    rates = jax.vmap(jax.vmap(functools.partial(rate, sde)), (None, 0))
    found = rates(times[::stride], states[:, :-1:stride])
    typical = jnp.nanquantile(found, POLICY.stiffness.typical)
    if tamed or sde.x0.size > POLICY.auto.linear_components:
        return typical, jnp.zeros((1, 1, 1))
    return typical, jacobians_along(sde, times, states)


def _surveyed(sde: SDE, tamed: bool, steps: int) -> _Survey:
    pilot = tuned_jit(_along_paths, "tamed", "steps")
    rate, jacobians = in_background(pilot, sde, tamed, steps).result()
    finite = np.nan_to_num(np.asarray(jacobians, float), posinf=0, neginf=0)
    return _Survey(float(np.nan_to_num(rate)), np.linalg.eigvals(finite))


def _survey(sde: SDE, tamed: bool) -> _Survey:
    """The drift's rates on pilot paths, whose own steps are refined if they prove too long."""
    known, policy = _surveys.setdefault(sde, {}), POLICY.stiffness
    if tamed not in known:
        found = _surveyed(sde, tamed, policy.steps)
        fastest = max(found.rate, np.abs(found.eigenvalues).max())
        evaluations = (Tamed() if tamed else Implicit()).traits(sde).drift_evaluations
        is_quick = evaluations * structure_of(sde.drift).work <= policy.quick_operations
        if fastest * sde.t1 > policy.steps / 2 and is_quick and not sde.has_a_linear_drift:
            found = _surveyed(sde, tamed, policy.finer_steps)
        known[tamed] = found
    return known[tamed]


def fastest_rate(sde: SDE, scheme: str) -> float:
    """One over the longest step on which the corrections of this scheme show its error."""
    policy, (rate, eigenvalues) = POLICY.stiffness, _survey(sde, scheme == "tamed")
    if scheme == "tamed":
        return rate
    horizon, damping, speed = float(sde.t1), -eigenvalues.real, np.abs(eigenvalues)
    rings = np.abs(eigenvalues.imag) > policy.ringing * damping
    matters = rings | (damping * horizon < policy.forgotten)
    if scheme == "implicit":
        # It adds a damping of h speed^2 / 2, which must not swamp the true one.
        modes = matters * speed**2 / np.maximum(np.abs(damping), 1 / horizon)
    else:
        # A stiff mode flips its sign at each step, and fades only once steps^2 > speed t1.
        modes = np.maximum(matters * speed, 2 * np.sqrt(speed / horizon))
        rate *= not sde.has_a_linear_drift
    return max(rate, float(np.quantile(modes.max(axis=1), policy.typical)))

"""How short the steps of a stabilised scheme must be before its corrections can be believed.

On steps longer than the drift's time scale, such a scheme is wrong in much the same way on every
level. The time scale is measured along pilot paths over the whole horizon. A short transient does
not count.
"""

import functools
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.samplers.scan import grid
from jaxmlmc.sde import SDE
from jaxmlmc.steps import stable
from jaxmlmc.support.compiling import beside, tuned, unseen
from jaxmlmc.tracing.calls import structure_of

_PATHS, _STEPS, _FINER_STEPS = 8, 256, 4096
_MOST_OPERATIONS = 5000  # in a step, for which the finer pilot is still quick
_TYPICAL = 0.9  # the quantile over paths and times
_JACOBIANS = 64
MOST_COMPONENTS = 256  # beyond this, eigenvalues and inverses are too dear
_FORGOTTEN = 20  # time scales, after which a mode has lost all trace of its start
_RINGING = 8  # the ratio of a mode's frequency to its damping, from which on it oscillates


class _Survey(NamedTuple):
    rate: float  # `tamed_rate` or `damping_rate`
    eigenvalues: np.ndarray  # of the drift's Jacobian: (places, components)


_surveys: weakref.WeakKeyDictionary[SDE, dict[bool, _Survey]] = weakref.WeakKeyDictionary()


def _along_paths(sde: SDE, tamed: bool, steps: int) -> tuple[Array, Array]:
    """The typical rate, and the drift's Jacobians at places spread over the paths and the times."""
    step, rate = (
        (stable.tamed, stable.tamed_rate) if tamed else (stable.implicit, stable.damping_rate)
    )
    times: Any = np.arange(steps) / steps * sde.t1
    normals: Any = np.random.default_rng(0).standard_normal((_PATHS, steps, *sde.noise_shape))
    path = functools.partial(grid.pilot_path, sde, step, times)
    states = jax.vmap(path)(normals, grid.pilot_keys(_PATHS))
    stride = steps // _STEPS
    rates = jax.vmap(jax.vmap(functools.partial(rate, sde)), (None, 0))
    typical = jnp.nanquantile(rates(times[::stride], states[:, ::stride]), _TYPICAL)
    if tamed or sde.x0.size > MOST_COMPONENTS:
        return typical, jnp.zeros((1, 1, 1))
    is_constant = stable.is_linear(sde) and not structure_of(sde.drift).reads(0)
    count = 1 if is_constant else min(_JACOBIANS, max(4, 2**16 // sde.x0.size**2))
    places = (2 * np.arange(count) + 1) * steps // (2 * count)
    chosen = times[places], states[np.arange(count) % _PATHS, places]
    jacobians = jax.vmap(jax.jacfwd(sde.a, 1))(*chosen)
    return typical, jacobians.reshape(count, sde.x0.size, -1)


def _surveyed(sde: SDE, tamed: bool, steps: int) -> _Survey:
    pilot = tuned(_along_paths, "tamed", "steps")
    rate, jacobians = beside(pilot, unseen(sde), tamed, steps).result()
    finite = np.nan_to_num(np.asarray(jacobians, float), posinf=0, neginf=0)
    return _Survey(float(np.nan_to_num(rate)), np.linalg.eigvals(finite))


def _survey(sde: SDE, tamed: bool) -> _Survey:
    """If the pilot's own steps prove too long for its paths to be typical, it takes finer ones."""
    known = _surveys.setdefault(sde, {})
    if tamed not in known:
        found = _surveyed(sde, tamed, _STEPS)
        fastest = max(found.rate, np.abs(found.eigenvalues).max())
        evaluations = stable.drift_evaluations("tamed" if tamed else "implicit", sde)
        is_quick = evaluations * structure_of(sde.drift).work <= _MOST_OPERATIONS
        if fastest * sde.t1 > _STEPS / 2 and is_quick and not stable.is_linear(sde):
            found = _surveyed(sde, tamed, _FINER_STEPS)
        known[tamed] = found
    return known[tamed]


def fastest_rate(sde: SDE, scheme: str) -> float:
    """One over the longest step on which the corrections of this scheme show its error."""
    rate, eigenvalues = _survey(sde, scheme == "tamed")
    if scheme == "tamed":
        return rate
    horizon, damping, speed = float(sde.t1), -eigenvalues.real, np.abs(eigenvalues)
    matters = (damping * horizon < _FORGOTTEN) | (np.abs(eigenvalues.imag) > _RINGING * damping)
    if (
        scheme == "implicit"
    ):  # it adds a damping of h speed^2 / 2, which must not swamp the true one
        modes = matters * speed**2 / np.maximum(np.abs(damping), 1 / horizon)
    else:  # a stiff mode flips its sign at each step, and fades only once steps^2 > speed t1
        modes = np.maximum(matters * speed, 2 * np.sqrt(speed / horizon))
        rate *= not stable.is_linear(sde)
    return max(rate, float(np.quantile(modes.max(axis=1), _TYPICAL)))

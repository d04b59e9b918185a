"""Paths to look at."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.noise.sources import Pseudorandom
from jaxmlmc.noise.threefry import fold, to_words
from jaxmlmc.payoffs.observed import observed
from jaxmlmc.samplers.arguments import checked_paths
from jaxmlmc.samplers.auto import best_scheme
from jaxmlmc.samplers.stepping import Paths
from jaxmlmc.sde import SDE
from jaxmlmc.steps import linear
from jaxmlmc.support import checks
from jaxmlmc.support.checks import Function
from jaxmlmc.support.compiling import unseen
from jaxmlmc.support.lanes import across
from jaxmlmc.support.settings import lenient
from jaxmlmc.tracing.calls import structure_of

_STEPS = 512
_MAX_FLOATS = 2**31


@lenient
def simulate(
    sde: SDE,
    times: Any,
    *,
    key: Any,
    paths: int,
    steps: int | None = None,
    scheme: Function | str | None = None,
) -> Any:
    """The states at `times`, as (paths, len(times), ...), or a pytree of such arrays.

    It is pure, so `jit`, `vmap` and `grad` apply. It has no error bar. Derivatives are pathwise, so
    those in anything that changes the rate of jumps are refused.

    Args:
        times: in [t0, t1], in any order. Every path steps to each.
        steps: no step is longer than (t1 - t0) / steps. By default it is 512, or 1 if steps are
            exact.
        scheme: as in `samplers.uniform`. By default, the exact or the model's own step if there is
            one, and otherwise Milstein's, tamed if the drift may grow fast.
    """
    checks.instance("sde", sde, SDE, "jaxmlmc.SDE or jaxmlmc.models")
    words, count, sde = to_words(key), checks.integer("paths", paths, 1), sde.traced()
    states: Any = observed(lambda xs: 0.0, times)
    states = states.on_mesh_points()
    if (floats := count * len(states.times) * sde.x0.size) > _MAX_FLOATS:
        raise ValueError(f"paths x times x components may be at most 2^31, got {floats:,}")
    exact = bool(linear.law_of(sde)) and linear.is_autonomous(sde)
    scheme = best_scheme(sde, exact) if scheme is None else scheme
    if steps is None:
        # Between traced times, every gap gets all the steps.
        gaps = len(states.times) if checks.is_traced(times, sde.t1, sde.breaks) else 1
        steps = 1 if exact and scheme == "exact" else -(-_STEPS // gaps)
    walk = checked_paths(sde, states, scheme, steps, False)
    size = min(count, walk.batching(()).size())
    run = lambda walk: _states(unseen(walk), words, count, size)
    found = run(walk)
    if sde.jumps is not None:
        found = _guarded(found, walk, run)
    return found if sde.tree is None else sde.tree.unflatten(found)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _states(paths: Any, key: Array, count: int, size: int) -> Array:
    def batch(number: Array) -> Array:
        source = Pseudorandom(fold(key, number), paths.draws(), size)
        filed = paths.first_fold(paths.walked(source, size)[1])
        return jnp.moveaxis(across(size, paths.payoff.states, filed), -1, 0)

    found = jax.lax.map(batch, jnp.arange(-(-count // size)))
    return found.reshape(-1, *found.shape[2:])[:count]


@jax.custom_jvp
def _held(value: Any) -> Any:
    return value


@_held.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "the rate of jumps depends on what is being differentiated, and paths cannot show the "
        "effect of that. Use jaxmlmc.expectation or greeks, or hold it with lax.stop_gradient."
    )


def _guarded(states: Array, paths: Paths, run: Function) -> Array:
    """With jumps: an error for a forbidden rate, or for a derivative that would miss the rate."""
    sde = paths.sde
    assert sde.jumps is not None
    if not checks.is_traced(states):
        fails = lambda states: bool(np.isnan(states).any())
        if fails(states):
            paths.blame(lambda paths: fails(run(paths)))
        return states
    states = _held((jax.tree.leaves(sde.jumps.rate), sde.t1, 0.0))[-1] + states
    reads_the_state = sde.jumps.is_thinned and structure_of(sde.jumps.rate).reads(1)
    return _held(states) if reads_the_state else states

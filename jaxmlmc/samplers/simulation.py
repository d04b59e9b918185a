"""Paths to look at."""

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
from jaxmlmc.samplers.scheme import scheme_of
from jaxmlmc.samplers.step_check import FINER, needed_split
from jaxmlmc.samplers.stepping import Paths
from jaxmlmc.sde import SDE
from jaxmlmc.steps import linear
from jaxmlmc.support import checks
from jaxmlmc.support.checks import Function
from jaxmlmc.support.compiling import beside, jitted, unseen
from jaxmlmc.support.lanes import across
from jaxmlmc.support.progress import Progress, with_progress
from jaxmlmc.support.settings import lenient
from jaxmlmc.tracing.calls import structure_of

_STEPS = 512
_MAX_FLOATS = 2**31


@lenient
@with_progress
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

    With the default `steps`, a few paths are also taken on steps 8 times finer. If that moves the
    mean or the spread of a component by 3% of its spread, the steps are refined until it does not.
    States that are not finite get a warning. **Under `jit`, `vmap` or `grad` neither check is
    made**, so there find the `steps` that you need first, and give them.

    Args:
        times: in [t0, t1], in any order. Every path steps to each.
        steps: no step is longer than (t1 - t0) / steps. By default it is at least 512, or 1 if
            steps are exact.
        scheme: as in `samplers.uniform`. By default, the exact or the model's own step if there is
            one, and otherwise Milstein's, tamed if the drift may grow fast.
    """
    checks.instance("sde", sde, SDE, "jaxmlmc.SDE or jaxmlmc.models")
    words, count, sde = to_words(key), checks.integer("paths", paths, 1), sde.traced()
    states: Any = observed(lambda xs: 0.0, times)
    states = states.on_mesh_points()
    if (floats := count * len(states.times) * sde.x0.size) > _MAX_FLOATS:
        raise ValueError(f"paths x times x components may be at most 2^31, got {floats:,}")
    exact = bool(linear.law_of(linear.in_standard_form(sde))) and linear.is_autonomous(sde)
    scheme = best_scheme(sde, exact) if scheme is None else scheme
    is_checked = steps is None and not (exact and scheme == "exact")
    if steps is None:
        # Between traced times, every gap gets all the steps.
        gaps = len(states.times) if checks.is_traced(times, sde.t1, sde.breaks) else 1
        steps = -(-_STEPS // gaps) if is_checked else 1
    walk = checked_paths(sde, states, scheme, steps, False)
    if is_checked and not checks.is_traced(walk, words) and not checks.is_under_jit():
        found = _with_checked_steps(walk, words, count, scheme)
    else:
        found = _simulated(walk, words, count)
    if not checks.is_traced(found) and not np.isfinite(_total(found)):
        checks.warn(
            "Some simulated states are NaN or infinite. Either the SDE explodes, a function met a "
            "state outside its domain, or the steps are too long for it."
        )
    return found if sde.tree is None else sde.tree.unflatten(found)


@jax.jit
def _total(states: Array) -> Array:
    return jnp.sum(0 * states)


def _with_checked_steps(paths: Paths, key: Array, count: int, scheme: Any) -> Array:
    # The check compiles while the usual steps, which nearly always do, are taken.
    pilot = paths.replace(scheme=scheme_of(scheme, paths.sde, FINER))
    check = beside(needed_split, pilot, Progress.current())
    found = _simulated(paths, key, count)
    split, is_enough = check.result()
    if not is_enough:
        checks.warn(
            f"The paths had not settled on {split * paths.mesh.steps:,} steps, which is as many as "
            "the check tries, so these states may be wrong. Give more with steps=."
        )
    return found if split == 1 else _simulated(paths, key, count, split)


def _simulated(paths: Paths, key: Array, count: int, split: int = 1) -> Array:
    size = min(count, paths.batching(()).size())
    run = lambda paths: jitted(_states, "count", "size", "split")(
        unseen(paths), key, count, size, split
    )
    try:
        found = jax.block_until_ready(run(paths))
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "ut of memory" not in str(error):
            raise
        dates = len(paths.payoff.times)  # type: ignore[attr-defined]
        size = count * dates * paths.sde.x0.size * jnp.result_type(float).itemsize
        raise MemoryError(
            f"{count:,} paths at {dates:,} times take {size / 1e9:.2g} GB, and there is not enough "
            "memory for that. Simulate fewer paths at a time, each lot with its own key."
        ) from None
    return found if paths.sde.jumps is None else _guarded(found, paths, run)


def _states(paths: Any, key: Array, count: int, size: int, split: int) -> Array:
    def batch(number: Array) -> Array:
        source = Pseudorandom(fold(key, number), paths.draws(), size)
        filed = paths.first_fold(paths.walked(source, size, split)[1])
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

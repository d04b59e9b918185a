"""Simulating paths, to look at them rather than to average them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import cached_jit, in_background
from jaxmlmc._support import checks
from jaxmlmc._support.progress import Progress, with_progress
from jaxmlmc._support.refusals import refusing_derivatives
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.shards import on_each_shard
from jaxmlmc._support.types import (
    ArrayLike,
    Function,
    Key,
    Numbers,
    PyTree,
    Words,
)
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc.equations.mesh import SAME, gaps, mesh_of
from jaxmlmc.equations.sde import SDE
from jaxmlmc.estimators.simulate_check import needed_split, states_at_the_dates
from jaxmlmc.noise.keys import fold, to_words
from jaxmlmc.noise.nested import Nested
from jaxmlmc.noise.sources import Pseudorandom
from jaxmlmc.paths.loop import Batch
from jaxmlmc.paths.problem import Paths, checked_paths, traced_equation
from jaxmlmc.payoffs.observed import observed
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.auto import best_scheme, has_one_level
from jaxmlmc.samplers.batching import Batching
from jaxmlmc.schemes.choice import SchemeLike, scheme_of

_MAX_FLOATS = 2**31

Pieces = tuple[int, ...]  # the steps between each two neighbouring times that the mesh must hold


@entry_point
@with_progress
def simulate(
    sde: SDE,
    times: ArrayLike,
    *,
    key: Key,
    paths: int,
    steps: int | None = None,
    scheme: SchemeLike | None = None,
) -> PyTree:
    """Simulate paths of an SDE.

    It is pure, so `jit`, `vmap` and `grad` apply. It has no error bar. Derivatives are pathwise, so
    those in anything that changes the rate of jumps, reactions or events are refused.

    With one key, `times` and `paths`, every scheme follows the same Brownian paths, and doubling
    `steps` refines them. So the gap between two simulations is a strong error. The Brownian motion
    at `times` is the same for any `steps`.

    With the default `steps`, a few paths are also taken on steps 8 times finer. If that moves the
    mean or the spread of a component by 3% of its spread, the steps are refined until it does not.
    States that are not finite get a warning. **Under `jit`, `vmap` or `grad` neither check is
    made**, so there find the `steps` that you need first, and give them.

    Args:
        sde: the equation.
        times: in [t0, t1], in any order. Every path steps to each.
        key: a JAX key.
        paths: how many.
        steps: no step is longer than (t1 - t0) / steps. By default it is at least 512, or 1 if
            steps are exact.
        scheme: as in `samplers.uniform`. By default, the exact or the model's own step if there is
            one, and otherwise Milstein's, tamed if the drift may grow fast.

    Returns:
        The states at `times`, of shape (paths, len(times), ...), or a pytree of such arrays.

    Raises:
        ValueError: if the result would have more than 2^31 numbers.
        MemoryError: if it does not fit in memory.

    Example:
        `jm.simulate(sde, jnp.linspace(0, 1, 101), key=key, paths=20)`
    """
    words, count, sde = to_words(key), checks.integer("paths", paths, 1), traced_equation(sde)
    states: PyTree = observed(lambda xs: 0.0, times)
    states = states.on_mesh_points()
    sde = _until_the_last(sde, states.times) if sde.is_endless else sde
    if (floats := count * len(states.times) * sde.x0.size) > _MAX_FLOATS:
        raise ValueError(f"paths x times x components may be at most 2^31, got {floats:,}")
    exact = has_one_level(sde, states)
    scheme = best_scheme(sde, exact) if scheme is None else scheme
    is_checked = steps is None and not (exact and scheme == "exact")
    if steps is None:
        # Between traced times, every gap gets all the steps.
        count_of_gaps = len(states.times) if checks.is_traced(times, sde.t1, sde.breaks) else 1
        steps = -(-POLICY.simulate.steps // count_of_gaps) if is_checked else 1
    walk, pieces = _on_a_nested_mesh(checked_paths(sde, states, scheme, steps, False), steps)
    if is_checked and not checks.is_traced(walk, words) and not checks.is_under_jit():
        found = _with_checked_steps(walk, pieces, words, count, scheme)
    else:
        found = _simulated(walk, pieces, words, count)
    if not checks.is_traced(found) and not np.isfinite(_total(found)):
        checks.warn(
            "Some simulated states are NaN or infinite. Either the SDE explodes, a function met a "
            "state outside its domain, or the steps are too long for it."
        )
    return found if sde.tree is None else sde.tree.unflatten(found)


def _until_the_last(sde: SDE, times: Numbers) -> SDE:
    """An endless SDE, up to the last of these times and of its own."""
    known = [x for x in (sde.elapsed("times", times), sde.breaks) if x is not None]
    last = checks.namespace(known).concatenate(known).max()
    return sde.replace(t1=last + (last == 0))


@jax.jit
def _total(states: Array) -> Array:
    return jnp.sum(0 * states)


def _on_a_nested_mesh(paths: Paths, steps: int) -> tuple[Paths, Pieces]:
    """The paths on a mesh that is part of the one for twice the `steps`, and its pieces.

    A gap's steps are rounded up to a power of two, unless `steps` is not one and fits the gap.
    """
    sde, steps = paths.sde, int(steps)
    required = (x for x in (sde.breaks, paths.payoff.mesh_points()) if x is not None)
    times, pieces = gaps(sde.t1, steps, *required)
    if not checks.is_traced(times):
        fits = np.isclose(np.diff(times) / sde.t1 * steps, pieces, rtol=0, atol=SAME * steps)
        powers = 2 ** np.ceil(np.log2(pieces)).astype(int)
        pieces = np.where(fits & (steps.bit_count() > 1), pieces, powers)
    return paths.on(mesh_of(times, pieces)), tuple(pieces.tolist())


def _with_checked_steps(
    paths: Paths, pieces: Pieces, key: Words, count: int, scheme: SchemeLike
) -> Array:
    # The check compiles while the usual steps, which nearly always do, are taken.
    pilot = paths.replace(scheme=scheme_of(scheme, paths.sde, POLICY.simulate.finer)).on(paths.mesh)
    check = in_background(needed_split, pilot, Progress.current())
    found = _simulated(paths, pieces, key, count)
    split, is_enough = check.result()
    if not is_enough:
        checks.warn(
            f"The paths had not settled on {split * paths.mesh.steps:,} steps, which is as many as "
            "the check tries, so these states may be wrong. Give more with steps=."
        )
    return found if split == 1 else _simulated(paths, pieces, key, count, split)


def _simulated(paths: Paths, pieces: Pieces, key: Words, count: int, split: int = 1) -> Array:
    # The batches decide which noise a path gets, so their size must not depend on the scheme.
    sde, dates = paths.sde, len(paths.payoff.traits().dates)
    size = min(count, Batching.of(max(sde.x0.size, sde.motions), 1, dates * sde.x0.size).size())
    compiled = cached_jit(_states, "pieces", "count", "size", "split")
    run = lambda paths: compiled(paths, key, pieces, count, size, split)
    try:
        found = jax.block_until_ready(run(paths))
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "ut of memory" not in str(error):
            raise
        size = count * dates * paths.sde.x0.size * jnp.result_type(float).itemsize
        raise MemoryError(
            f"{count:,} paths at {dates:,} times take {size / 1e9:.2g} GB, and there is not enough "
            "memory for that. Simulate fewer paths at a time, each lot with its own key."
        ) from None
    return _guarded(found, paths, run) if paths.sde.may_jump else found


def _states(paths: Paths, key: Words, pieces: Pieces, count: int, size: int, split: int) -> Array:
    def batch(paths: Paths, key: Words, number: Array) -> Array:
        independent = Pseudorandom(fold(key, number), paths.requests(), size)
        source = Nested(independent, tuple(split * n for n in pieces))
        return jnp.moveaxis(states_at_the_dates(paths, source, Batch(size, split))[0], -1, 0)

    every = lambda *given: jax.lax.map(partial(batch, *given), jnp.arange(-(-count // size)))
    found = on_each_shard(every, paths, key)
    return found.reshape(-1, *found.shape[2:])[:count]


_held = refusing_derivatives(
    TypeError,
    "the rate of jumps, reactions or events depends on what is being differentiated, and paths "
    "cannot show the effect of that. Use jaxmlmc.greeks, or hold it with lax.stop_gradient.",
)


def _guarded(states: Array, paths: Paths, run: Function) -> Array:
    """Raise for a jump that is forbidden, or for a derivative that would miss their rate."""
    sde = paths.sde
    if not checks.is_traced(states):
        fails = lambda states: bool(np.isnan(states).any())
        if fails(states):
            paths.blame(lambda paths: fails(run(paths)))
        return states
    if sde.reactions or sde.events_at_levels:
        return _held((jax.tree.leaves(sde), states))[-1]
    if sde.jumps is None:
        return states
    states = _held((jax.tree.leaves(sde.jumps.rate), sde.t1, 0.0))[-1] + states
    reads_the_state = sde.jumps.is_thinned and structure_of(sde.jumps.rate).reads(1)
    return _held(states) if reads_the_state else states

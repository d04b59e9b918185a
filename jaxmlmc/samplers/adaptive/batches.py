"""Many adaptive paths: in turn on a CPU, and side by side on an accelerator."""

import math

import jax
import numpy as np
from jax import Array

from jaxmlmc._backend import natively
from jaxmlmc._backend.compiling import tuned_jit
from jaxmlmc._support.loops import get, put
from jaxmlmc._support.settings import is_for_an_accelerator
from jaxmlmc._support.types import PyTree
from jaxmlmc.samplers.adaptive.buffers import blank
from jaxmlmc.samplers.adaptive.refinement import FULL, Problem, Refined, refined, unrefined
from jaxmlmc.samplers.adaptive.sweep import Store, blank_store

# Steps in the first buffer. A CPU has only one, and growing it means compiling again.
_CAPACITY = {True: 2**14, False: 2**9}
_GROWTH = 8
_PATHS, _FLOATS = 4096, 2**24  # the most in one compiled call


def in_turn(problem: Problem, keys: Array, count: Array, entries: int, capacity: int) -> PyTree:
    """The paths of the first `count` keys, and the store as the last one left it."""

    def add(n: Array, carry: tuple[Refined, Store]) -> tuple[Refined, Store]:
        path, store = refined(problem, get(keys, n), carry[1], entries)
        return put(carry[0], n, path), store

    def every() -> PyTree:
        store = blank_store(problem.paths, entries, capacity)
        return jax.lax.fori_loop(0, count, add, (blank(unrefined(entries), len(keys)), store))

    return natively(every)


def side_by_side(
    problem: Problem, keys: Array, count: Array, entries: int, capacity: int
) -> PyTree:
    """The same, by `vmap`. Every path waits for the longest, and every key is used."""
    store = blank_store(problem.paths, entries, capacity)
    paths, stores = jax.vmap(lambda key: refined(problem, key, store, entries))(keys)
    return (paths, get(stores, count - 1)), None


def refined_paths(
    problem: Problem, keys: np.ndarray, entries: int, capacity: int | None = None
) -> tuple[Refined, Store]:
    """A refined path for each key. One that fills its buffer starts again in a larger one.

    The store is that of the last path to finish.
    """
    on_cpu = not is_for_an_accelerator()
    capacity = max(capacity or _CAPACITY[on_cpu], len(problem.times))
    sde = problem.paths.sde
    width = 8 + sde.x0.size + math.prod(sde.noise_shape)  # about the floats in a row of a `Store`
    size = int(np.clip(_FLOATS // (4 * entries + (0 if on_cpu else capacity * width)), 1, _PATHS))
    compiled, parts = tuned_jit(in_turn if on_cpu else side_by_side, "entries", "capacity"), []
    with jax.enable_x64(True):
        for some in np.split(keys, range(size, len(keys), size)):
            padded = np.resize(some, (size, 2))
            (found, store), _ = compiled(problem, padded, len(some), entries, capacity)
            parts.append([np.asarray(field)[: len(some)] for field in found])
    paths = Refined(*map(np.concatenate, zip(*parts)))
    if (full := paths.status == FULL).any():
        again, store = refined_paths(problem, keys[full], entries, _GROWTH * capacity)
        for field, values in zip(paths, again):
            field[full] = values
    return paths, store

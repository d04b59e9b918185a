"""Compiling our kernels, and keeping only so many of them."""

import functools
import inspect
import threading
from collections.abc import Hashable
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np

from jaxmlmc._backend import compiler_options
from jaxmlmc._support.settings import Settings, default_device, entry_point
from jaxmlmc._support.types import Function, PyTree

KEPT = 96  # compilations. Each holds about 10 MB and 200 of a process's 65,000 memory maps.

_lock = threading.Lock()


def fresh_views(tree: PyTree) -> PyTree:
    """The same tree with new views of its NumPy arrays.

    JAX remembers the precision in which it first saw an array, even once x64 changes.
    """
    return jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, tree)


def cached_jit(function: Function, *static: str, tune: bool = False) -> Function:
    """`jax.jit`, but only the latest few of all these functions' compilations are kept.

    JAX keeps every one for as long as its function lives, so a process that met ever new problems
    would run out of memory. The arguments must be given by position, and `static` names those that
    are compiled in.
    """
    names = _argument_names(function)

    def call(*arguments: PyTree) -> PyTree:
        fixed = tuple((name, x) for name, x in zip(names, arguments) if name in static)
        moving = [x for name, x in zip(names, arguments) if name not in static]
        leaves, tree = jax.tree.flatten(moving)
        with _lock:
            shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
            compiled = _for_one_structure(function, fixed, tree, shapes, tune)
        return compiled(*fresh_views(leaves))

    return call


@functools.cache
def _argument_names(function: Function) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)


@functools.lru_cache(maxsize=KEPT)
def _for_one_structure(
    function: Function,
    fixed: tuple[tuple[str, Hashable], ...],
    tree: PyTree,
    shapes: Hashable,
    tune: bool,
) -> Function:
    moving = [name for name in _argument_names(function) if name not in dict(fixed)]

    def flat(*leaves: PyTree) -> PyTree:
        return function(**dict(zip(moving, tree.unflatten(leaves))), **dict(fixed))

    flat.__name__ = function.__name__
    return jax.jit(flat, compiler_options=compiler_options(jax.default_backend()) if tune else None)


def tuned_jit(function: Function, *static: str) -> Function:
    """`cached_jit` with our options for the default back end.

    JAX allows them only at the top level.
    """
    return cached_jit(function, *static, tune=True)


def in_background(function: Function, *arguments: PyTree) -> Future:
    """Start a call on another thread, under this one's settings, so that both may compile.

    It is also the way out of the user's `jit`. Under `jax.ensure_compile_time_eval` a kernel would
    compile each constant operation apart, and then be compiled again for the run.
    """
    settings, device = Settings.current(), default_device()

    def call() -> PyTree:
        with settings.applied(), jax.default_device(device):
            return entry_point(function)(*arguments)

    pool = ThreadPoolExecutor(1)
    future = pool.submit(call)
    pool.shutdown(wait=False)
    return future

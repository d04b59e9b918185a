"""Compiling our kernels, and keeping only so many of them."""

import functools
import inspect
import threading
from collections.abc import Hashable
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np

from jaxmlmc._backend import cache, compiler_options
from jaxmlmc._support.checks import is_traced
from jaxmlmc._support.settings import Settings, default_device, entry_point, working_device
from jaxmlmc._support.types import Function, PyTree

KEPT = 96  # compilations. Each holds about 10 MB and 200 of a process's 65,000 memory maps.

_lock = threading.Lock()


def fresh_views(tree: PyTree) -> PyTree:
    """The same tree with new views of its NumPy arrays.

    JAX remembers the precision in which it first saw an array, even once x64 changes.
    """
    return jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, tree)


class cached_jit:
    """`jax.jit`, but only the latest few of all these functions' compilations are kept.

    JAX keeps every one for as long as its function lives, so a process that met ever new problems
    would run out of memory. The arguments must be given by position, and `static` names those that
    are compiled in.
    """

    def __init__(self, function: Function, *static: str, tune: bool = False) -> None:
        self.function, self.static, self.tune = function, static, tune

    def _prepared(self, arguments: tuple[PyTree, ...]) -> tuple[Function, list[PyTree]]:
        named = list(zip(_argument_names(self.function), arguments))
        fixed = tuple((name, x) for name, x in named if name in self.static)
        leaves, tree = jax.tree.flatten([x for name, x in named if name not in self.static])
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        options = tuple(compiler_options().items()) if self.tune else ()
        with _lock:
            compiled = _for_one_structure(self.function, fixed, tree, shapes, options)
        return compiled, fresh_views([*map(_brought_here, leaves)] if self.tune else leaves)

    def __call__(self, *arguments: PyTree) -> PyTree:
        compiled, leaves = self._prepared(arguments)
        with cache.counted():
            return compiled(*leaves)

    def memory(self, *arguments: PyTree) -> int | None:
        """The bytes that such a call needs on its device, if the compiler tells."""
        compiled, leaves = self._prepared(arguments)
        found = compiled.lower(*leaves).compile().memory_analysis()  # type: ignore[attr-defined]
        return found and found.temp_size_in_bytes + found.output_size_in_bytes


def _brought_here(leaf: PyTree) -> PyTree:
    """An array that the user has placed on another device would draw the work there."""
    if not isinstance(leaf, jax.Array) or is_traced(leaf) or leaf.devices() == {working_device()}:
        return leaf
    return jax.device_put(leaf if leaf.is_fully_addressable else np.asarray(leaf), working_device())


@functools.cache
def _argument_names(function: Function) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)


@functools.lru_cache(maxsize=KEPT)
def _for_one_structure(
    function: Function,
    fixed: tuple[tuple[str, Hashable], ...],
    tree: PyTree,
    shapes: Hashable,
    options: tuple[tuple[str, str | int], ...],
) -> Function:
    moving = [name for name in _argument_names(function) if name not in dict(fixed)]

    def flat(*leaves: PyTree) -> PyTree:
        return function(**dict(zip(moving, tree.unflatten(leaves))), **dict(fixed))

    flat.__name__ = function.__name__
    return jax.jit(flat, compiler_options=dict(options) or None)


def tuned_jit(function: Function, *static: str) -> cached_jit:
    """`cached_jit` on the working device, with our options for the compiler.

    JAX allows those only at the top level.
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

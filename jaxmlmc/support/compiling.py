"""The settings of XLA that suit our kernels."""

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxlib import xla_client

from jaxmlmc.support.settings import Settings, default_device, lenient

# Host threads already keep every core busy with whole batches. Splitting each small kernel
# across cores as well costs more than it gains, and would let the core count change the code.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
KEPT = 96  # compilations. Each holds about 10 MB and 200 of a process's 65,000 memory maps.

_lock = threading.Lock()


def compiler_options(platform: str) -> dict[str, Any]:
    return dict(_CPU_OPTIONS) if platform == "cpu" else {}


def own_stream() -> contextlib.AbstractContextManager[Any]:
    """Let this thread's calls overlap those of others. A CPU device otherwise queues them."""
    stream = getattr(xla_client, "execution_stream_id", None)
    if stream is None or jax.default_backend() != "cpu":
        return contextlib.nullcontext()
    return stream(threading.get_native_id())


def unseen(tree: Any) -> Any:
    """The same tree with new views of its NumPy arrays.

    JAX remembers the precision in which it first saw an array, even once x64 changes.
    """
    return jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, tree)


def jitted(function: Callable[..., Any], *static: str, tune: bool = False) -> Callable[..., Any]:
    """`jax.jit`, but only the latest few of all these functions' compilations are kept.

    JAX keeps every one for as long as its function lives, so a process that met ever new problems
    would run out of memory. The arguments must be given by position.
    """
    names = _argument_names(function)

    def call(*arguments: Any) -> Any:
        fixed = tuple((name, x) for name, x in zip(names, arguments) if name in static)
        leaves, tree = jax.tree.flatten(
            [x for name, x in zip(names, arguments) if name not in static]
        )
        with _lock:
            shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
            compiled = _for_one_structure(function, fixed, tree, shapes, tune)
        return compiled(*leaves)

    return call


@functools.cache
def _argument_names(function: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)


@functools.lru_cache(maxsize=KEPT)
def _for_one_structure(
    function: Callable[..., Any], fixed: Any, tree: Any, shapes: Any, tune: bool
) -> Callable[..., Any]:
    moving = [name for name in _argument_names(function) if name not in dict(fixed)]

    def flat(*leaves: Any) -> Any:
        return function(**dict(zip(moving, tree.unflatten(leaves))), **dict(fixed))

    flat.__name__ = function.__name__
    return jax.jit(flat, compiler_options=compiler_options(jax.default_backend()) if tune else None)


def tuned(function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """`jitted` with our options for the default back end. JAX allows them only at the top level."""
    return jitted(function, *static, tune=True)


def beside(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Start a call on another thread, under this one's settings, so that both may compile.

    It is also the way out of the user's `jit`. Under `jax.ensure_compile_time_eval` a kernel would
    compile each constant operation apart, and then be compiled again for the run.
    """
    settings, device = Settings.current(), default_device()

    def call() -> Any:
        with settings.held(), jax.default_device(device):
            return lenient(function)(*arguments)

    pool = ThreadPoolExecutor(1)
    future = pool.submit(call)
    pool.shutdown(wait=False)
    return future

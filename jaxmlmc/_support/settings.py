"""JAX's settings. Each belongs to a thread, so ours and the workers must be handed the caller's."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax

from jaxmlmc._support.types import Device

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_CARRIED = (
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "debug_nans",
    "debug_infs",
    "log_compiles",
)
_OWN = "like_an_accelerator"  # ours, which is carried with those
# These only forbid things. They are the user's rules for the user's code.
_LENIENT = {"numpy_dtype_promotion": "standard", "numpy_rank_promotion": "allow"}


def is_switched_on(variable: str) -> bool:
    """Whether this variable of the environment is set."""
    return os.environ.get(variable, "").lower() not in ("", "0", "false")


# `with like_an_accelerator(True)` gives any device an accelerator's code. JAX's caches know of it.
like_an_accelerator = jax.make_user_context(is_switched_on("JAXMLMC_ACCELERATOR"))


def x64_enabled() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def default_device() -> Device:
    """The device that the caller chose, if any."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def working_device() -> Device:
    """The device on which work that starts now will run."""
    return default_device() or jax.local_devices()[0]


def has_float64() -> bool:
    """Whether that device computes in float64 at a useful speed, which a TPU does not."""
    return working_device().platform in ("cpu", "gpu")


def is_for_an_accelerator() -> bool:
    """Whether work should have an accelerator's shape. docs/accelerators.md describes it."""
    return like_an_accelerator.value or working_device().platform != "cpu"


@contextlib.contextmanager
def _applying(values: Iterable[tuple[str, object]]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in values:
            context = like_an_accelerator if name == _OWN else getattr(jax, name)
            stack.enter_context(context(value))
        yield


@contextlib.contextmanager
def setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _values(names: tuple[str, ...]) -> tuple[tuple[str, object], ...]:
    return tuple((name, getattr(jax.config, f"jax_{name}")) for name in names)


class Settings(NamedTuple):
    values: tuple[tuple[str, object], ...]

    @classmethod
    def current(cls) -> "Settings":
        return cls((*_values(_CARRIED), (_OWN, like_an_accelerator.value)))

    @classmethod
    def of_a_trace(cls) -> "Settings":
        """The settings that a jaxpr has built in."""
        return cls(_values(_CARRIED[:2]))

    def applied(self) -> contextlib.AbstractContextManager[None]:
        return _applying(self.values)


def entry_point(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Lift the user's strict settings while a public function runs.

    Our own code promotes types and ranks, and reads arrays on the host.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        with _applying(_LENIENT.items()), jax.transfer_guard("allow"):
            return function(*arguments, **options)

    return wrapped

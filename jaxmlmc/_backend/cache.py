"""JAX's persistent cache, which keeps compiled code on disk from one process to the next."""

import contextlib
import contextvars
import logging
import os
import threading
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxmlmc._support import checks
from jaxmlmc._support.settings import is_switched_on, setting

VARIABLE = "JAXMLMC_CACHE"
_WORTH_A_MENTION = 10.0  # seconds of compiling in one process, which a user has surely noticed

_is_ours = contextvars.ContextVar("is_ours", default=False)


def _is_in_use() -> bool:
    return bool(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]


def _usual_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "jaxmlmc")


def follow_the_environment(*, by_default: bool = False) -> None:
    """Turn the cache on if `JAXMLMC_CACHE` asks for it, or `by_default` if that is not set.

    Its value is a folder, or 1 for the usual one. A cache that the user has set up is left alone.
    """
    asked = os.environ.get(VARIABLE, "")
    if _is_in_use() or not (is_switched_on(VARIABLE) if asked else by_default):
        return
    folder = _usual_folder() if asked.lower() in ("", "1", "true") else Path(asked)
    try:
        folder = folder.expanduser().absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what it holds is run as code
        checks.writable(VARIABLE, folder / "entry")
    except (OSError, RuntimeError) as error:
        if asked:
            checks.warn(f"Compiled code is not kept, since {VARIABLE} cannot be used: {error}")
        return
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.set_cache_dir(str(folder))
    compilation_cache.reset_cache()  # JAX may have compiled already, and found no cache then


def counted() -> contextlib.AbstractContextManager[None]:
    """A context in which the time spent compiling is ours, and not that of the user's own code."""
    return setting(_is_ours, True)


class _Reminder:
    """Mentions the cache once, when our kernels have taken long to compile without it."""

    def __init__(self) -> None:
        self.seconds, self.lock = 0.0, threading.Lock()

    def __call__(self, event: str, duration_secs: float, **_: str | int) -> None:
        if not (event.endswith("backend_compile_duration") and _is_ours.get()):
            return
        with self.lock:
            before, self.seconds = self.seconds, self.seconds + duration_secs
        has_chosen = _is_in_use() or VARIABLE in os.environ
        if before <= _WORTH_A_MENTION < before + duration_secs and not has_chosen:
            # It is no warning, since a program that turns those into errors must go on.
            logging.getLogger("jaxmlmc").warning(
                f"jaxmlmc has spent {self.seconds:.0f} s compiling. Set {VARIABLE}=1 in the "
                f"environment to keep that code in {_usual_folder()} for later runs, or "
                f"{VARIABLE}=0 to hide this note."
            )


jax.monitoring.register_event_duration_secs_listener(_Reminder())
follow_the_environment()

"""A progress bar for long work, which stays out of logs."""

import contextvars
import functools
import math
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from jaxmlmc._support import checks

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_QUIET_SECONDS = 1.0

_current: contextvars.ContextVar["Progress | None"] = contextvars.ContextVar("bar", default=None)


class Progress:
    """Work done out of the work foreseen. `show=None` waits a second, and needs a live screen.

    A timer opens the bar, so that it also shows while the caller traces and compiles. Pilot runs
    find it with `current`, and learn from it how much time they have.
    """

    def __init__(self, show: bool | None, end: float = math.inf) -> None:
        live = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
        self._at_once = checks.choice("progress", show, (None, False, True))
        self._timer = threading.Timer(_QUIET_SECONDS, self._open) if show is None and live else None
        self._bar: Any = None
        self._end = end  # on the clock of `time.monotonic`

    @staticmethod
    def current() -> "Progress":
        return _current.get() or Progress(False)

    @property
    def seconds_left(self) -> float:
        """The time left. It is zero once the work has ended, so that a pilot's thread stops too."""
        return max(self._end - time.monotonic(), 0)

    def _open(self) -> None:
        from tqdm import tqdm

        self._bar = tqdm(desc="compiling", unit=" steps", unit_scale=True, leave=False)

    def update(self, done: float, foreseen: float, label: str) -> None:
        if self._bar is not None:
            self._bar.total = max(done, foreseen)
            self._bar.set_description(label, refresh=not self._bar.desc.startswith(label))
            self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer.join()
        if self._bar is not None:
            self._bar.close()

    def __enter__(self) -> "Progress":
        self._token = _current.set(self)
        if self._at_once:
            self._open()
        elif self._timer is not None:
            self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        _current.reset(self._token)
        self._end = -math.inf
        self.close()


def with_progress(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Show a bar for a public function that may be slow but has no `progress` argument."""

    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        if _current.get() is not None:
            return function(*arguments, **options)
        with Progress(None):
            return function(*arguments, **options)

    return wrapped

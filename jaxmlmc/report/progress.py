"""A progress bar for long runs that stays out of logs."""

import sys
import threading
from typing import Any

from jaxmlmc.support import checks

_QUIET_SECONDS = 1.0


class Progress:
    """Work done out of the work foreseen. `show=None` waits a second, and needs a live screen.

    A timer opens the bar, so that it also shows while the caller traces and compiles.
    """

    def __init__(self, show: bool | None) -> None:
        live = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
        self._at_once = checks.choice("progress", show, (None, False, True))
        self._timer = threading.Timer(_QUIET_SECONDS, self._open) if show is None and live else None
        self._bar: Any = None

    def _open(self) -> None:
        from tqdm import tqdm

        self._bar = tqdm(desc="compiling", unit=" steps", unit_scale=True, leave=False)

    def update(self, done: float, foreseen: float, label: str) -> None:
        if self._bar is not None:
            self._bar.total = max(done, foreseen)
            self._bar.set_description(label, refresh=not self._bar.n)
            self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer.join()
        if self._bar is not None:
            self._bar.close()

    def __enter__(self) -> "Progress":
        if self._at_once:
            self._open()
        elif self._timer is not None:
            self._timer.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

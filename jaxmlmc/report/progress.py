"""A progress bar for long runs that stays out of logs."""

import sys
import time
from typing import Any

_QUIET_SECONDS = 2.0


class Progress:
    """Work done out of the work foreseen. `show=None` waits a while, and needs a live screen."""

    def __init__(self, show: bool | None) -> None:
        live = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
        self._enabled = live if show is None else show
        self._due = time.monotonic() + (0 if show else _QUIET_SECONDS)
        self._bar: Any = None

    def update(self, done: float, foreseen: float, levels: int) -> None:
        if not self._enabled or time.monotonic() < self._due:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(
                initial=done, total=foreseen, unit=" steps", unit_scale=True, leave=False
            )
        self._bar.total = max(done, foreseen)
        self._bar.set_description(f"levels 0-{levels - 1}", refresh=False)
        self._bar.update(done - self._bar.n)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

"""The key-value store that the processes of `jax.distributed` share. JAX keeps it private."""

import collections
import contextlib
import functools
import threading

import jax

_KEPT_ENTRIES, _KEPT_BYTES = 2**13, 2**26  # that a process leaves there, for others that lag


class Board:
    """Each name is claimed by one process, which later posts a value under it."""

    def __init__(self, client: object) -> None:
        self._claim, self._post, self._read, self._delete = (
            getattr(client, name)
            for name in (
                "key_value_set",
                "key_value_set_bytes",
                "blocking_key_value_get_bytes",
                "key_value_delete",
            )
        )
        self._posted: collections.deque[tuple[str, int]] = collections.deque()
        self._bytes, self._lock = 0, threading.Lock()

    def claim(self, name: str) -> bool:
        """Whether this process is the first to ask for the name."""
        try:
            self._claim(f"jaxmlmc/{name}/claim", "")
        except jax.errors.JaxRuntimeError as error:
            if "ALREADY_EXISTS" not in str(error):
                raise
            return False
        return True

    def post(self, name: str, value: bytes) -> None:
        self._post(f"jaxmlmc/{name}/value", value, allow_overwrite=True)
        with self._lock:
            self._posted.append((name, len(value)))
            self._bytes += len(value)
            while len(self._posted) > (1 if self._bytes > _KEPT_BYTES else _KEPT_ENTRIES):
                old, size = self._posted.popleft()
                self._bytes -= size
                self.release(old)

    def read(self, name: str, seconds: float) -> bytes | None:
        """The value, or None if it does not come within that time."""
        try:
            return self._read(f"jaxmlmc/{name}/value", int(1000 * seconds))
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise
            return None

    def release(self, name: str) -> None:
        """Remove the claim and any value, so that a process that needs them starts afresh."""
        self._delete(f"jaxmlmc/{name}")


def shared_board() -> Board | None:
    """The board, or None if there is one process or this JAX has no such store."""
    with contextlib.suppress(ImportError, AttributeError):
        if jax.process_count() > 1:
            from jax._src.distributed import global_state

            return _board_of(global_state.client)
    return None


_board_of = functools.cache(Board)

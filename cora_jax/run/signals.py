"""Putting off Ctrl-C and SIGTERM until the run is saved."""

import signal
import threading
import time
from types import FrameType
from typing import Any, Self

# `timeout`, make and terminals can deliver one request twice.
_ECHO_SECONDS = 1.0


class Interrupted(KeyboardInterrupt):
    """Training stopped for a signal, after a checkpoint."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


class DeferredSignals:
    """While entered, a first signal only sets `received`; a later Ctrl-C interrupts at once."""

    def __init__(self) -> None:
        self.received = 0
        self._first_at = 0.0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _receive(self, number: int, _: FrameType | None) -> None:
        if not self.received:
            self.received, self._first_at = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - self._first_at > _ECHO_SECONDS:
            raise KeyboardInterrupt

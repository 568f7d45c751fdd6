"""The process that trains: whether the `cora` command owns it, its signals and its clocks."""

import contextlib
import gc
import shlex
import signal
import threading
import time
from pathlib import Path
from types import FrameType
from typing import Any, Self

from cora_jax.config.plan import Plan

_WHOLLY_IN_SOURCE = ("matrix", "differential", "mpe", "smax")
"""The families that read no file, such as a robot's model."""
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_ECHO_SECONDS = 1.0
"""`timeout`, make and terminals can deliver one request twice."""
_owned = False


def own() -> None:
    global _owned
    _owned = True
    # Importing and tracing make millions of objects that live on, and collecting them is futile.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def trainer_identity(plan: Plan) -> str | None:
    """All that decides the trainer beside our source, or None if that cannot be known."""
    known = plan.env.partition("/")[0] in _WHOLLY_IN_SOURCE and ":" not in plan.algo
    known = known and plan.network is None
    return (
        repr((plan.env, plan.env_options, plan.algo, plan.settings)) if _owned and known else None
    )


class Interrupted(KeyboardInterrupt):
    """Training stopped for a signal, after a checkpoint."""

    def __init__(self, signal_number: int, env_steps: int, folder: Path) -> None:
        self.signal_number, self.env_steps, self.folder = signal_number, env_steps, folder

    def __str__(self) -> str:
        command = shlex.join(["cora", "resume", str(self.folder)])
        return f"Saved at {self.env_steps:,} steps. Continue with: {command}"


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


def read_clocks(with_workers: bool) -> tuple[float, float]:
    """Wall and CPU seconds."""
    workers = _cpu_seconds_of_descendants() if with_workers else 0.0
    return time.monotonic(), time.process_time() + workers


def _cpu_seconds_of_descendants() -> float:
    """Those that have ended count as their parent's `children_user` and `children_system`."""
    import psutil

    process = psutil.Process()
    total = sum(process.cpu_times()[2:4])
    for child in process.children(recursive=True):
        with contextlib.suppress(psutil.Error):
            total += sum(child.cpu_times()[:4])
    return total

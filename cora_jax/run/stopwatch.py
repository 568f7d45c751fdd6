"""Dealing a run's wall and CPU time out to its phases."""

import contextlib
import time

import psutil

from cora_jax.store.timing import Phase, Timing


class Stopwatch:
    def __init__(self, timing: Timing, with_workers: bool) -> None:
        self.timing, self._with_workers = timing, with_workers
        self._last = read_clocks(with_workers)

    def lap(self, phase: Phase) -> None:
        """Charge `phase` with the time since the last lap."""
        last, self._last = self._last, read_clocks(self._with_workers)
        self.timing.add(phase, self._last[0] - last[0], self._last[1] - last[1])


def read_clocks(with_workers: bool) -> tuple[float, float]:
    """Wall and CPU seconds."""
    workers = _cpu_seconds_of_descendants() if with_workers else 0.0
    return time.monotonic(), time.process_time() + workers


def _cpu_seconds_of_descendants() -> float:
    """Those that have ended count as their parent's `children_user` and `children_system`."""
    process = psutil.Process()
    total = sum(process.cpu_times()[2:4])
    for child in process.children(recursive=True):
        with contextlib.suppress(psutil.Error):
            total += sum(child.cpu_times()[:4])
    return total

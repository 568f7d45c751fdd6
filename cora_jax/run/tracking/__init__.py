"""Sending a run's curves to wandb and TensorBoard, without ever holding up the training."""

import contextlib
import queue
import threading
from collections.abc import Callable, Iterable
from typing import Protocol

from cora_envs.errors import warn
from cora_envs.metrics import is_metric_column
from cora_jax.config.plan import Plan
from cora_jax.run.tracking.tensorboard_tracker import TensorBoardTracker
from cora_jax.run.tracking.wandb_tracker import WandbTracker
from cora_jax.store.folder import RunFolder
from cora_jax.store.metrics_csv import SCORES, LogPoint

CLOSE_TIMEOUT_SECONDS = 60

_Queue = queue.SimpleQueue[LogPoint | None]
"""None ends it."""


class Tracker(Protocol):
    """It is built from a `RunFolder` and a `Plan`. A resumed run offers it the whole log again."""

    def open(self) -> None: ...

    def log(self, member: int, env_steps: int, values: dict[str, float]) -> None:
        """Steps never go back. Only the last may come twice, for the final evaluation."""

    def close(self) -> None: ...


_TRACKERS: dict[str, Callable[[RunFolder, Plan], Tracker]] = {
    "wandb": WandbTracker,
    "tensorboard": TensorBoardTracker,
}


def trackers_of(plan: Plan) -> list[str]:
    """The names of the trackers that the plan turns on."""
    return [name for name in _TRACKERS if getattr(plan, name)]


class Trackers:
    """Each tracker has a thread, so training goes on even if it raises or hangs."""

    def __init__(self, folder: RunFolder, plan: Plan, names: Iterable[str]) -> None:
        self.failed: list[str] = []
        self._members = len(plan.members)
        self._feeds: list[tuple[threading.Thread, _Queue]] = []
        for name in names:
            try:
                tracker = _TRACKERS[name](folder, plan)
            except Exception as error:
                self._fail(name, f"Not logging to {name} ({error}). Run: pip install {name}")
                continue
            points = _Queue()
            thread = threading.Thread(None, self._feed, name, (name, tracker, points), daemon=True)
            self._feeds.append((thread, points))
            thread.start()

    def log(self, training: Iterable[LogPoint], evaluations: Iterable[LogPoint]) -> None:
        rows = {point.env_steps: dict(point.values) for point in training}
        for steps, values in evaluations:
            names = (*SCORES, *filter(is_metric_column, values))
            rows.setdefault(steps, {}).update({f"eval/{name}": values[name] for name in names})
        for thread, points in self._feeds:
            if thread.is_alive():
                for steps in sorted(rows):
                    points.put(LogPoint(steps, rows[steps]))

    def close(self) -> None:
        for thread, points in self._feeds:
            points.put(None)
            thread.join(CLOSE_TIMEOUT_SECONDS + self._members)
            if thread.is_alive():
                self._fail(thread.name, f"{thread.name} does not answer, and may lack some points.")

    def _feed(self, name: str, tracker: Tracker, points: _Queue) -> None:
        try:
            tracker.open()
            while (point := points.get()) is not None:
                for member in range(self._members):
                    tracker.log(member, point.env_steps, point.known(member))
        except Exception as error:
            self._fail(name, f"{name} failed, and the run goes on without it: {error}")
        with contextlib.suppress(Exception):
            tracker.close()

    def _fail(self, name: str, message: str) -> None:
        self.failed.append(name)
        warn(message)

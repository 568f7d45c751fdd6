"""Sending a run's curves to wandb and TensorBoard, without ever holding up the training."""

from __future__ import annotations

import contextlib
import json
import queue
import shlex
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import psutil

from cora_envs.errors import warn
from cora_jax.config.file import config_text
from cora_jax.config.plan import Plan
from cora_jax.store.files import write_atomically
from cora_jax.store.folder import RunFolder
from cora_jax.store.metrics_csv import LogPoint

if TYPE_CHECKING:
    from wandb import Run

CLOSE_TIMEOUT_SECONDS = 60

_Queue = queue.SimpleQueue[LogPoint | None]
"""None ends it."""


class Tracker(Protocol):
    """It is built from a `RunFolder` and a `Plan`. A resumed run offers it the whole log again."""

    def open(self) -> None: ...

    def log(self, member: int, env_steps: int, values: dict[str, float]) -> None:
        """Steps never go back. Only the last may come twice, for the final evaluation."""

    def close(self) -> None: ...


class WandbTracker:
    """A run for each member, all in one group."""

    def __init__(self, folder: RunFolder, plan: Plan) -> None:
        import wandb

        self._wandb, self._folder, self._plan = wandb, folder, plan
        self._runs: list[Run] = []
        # Offline, no server can say how far each run has got.
        self._record = folder.path / "wandb" / "next_steps.json"
        self._first_steps: list[int] = []
        self._latest_steps: dict[int, int] = {}

    def open(self) -> None:
        mode = self._wandb.setup().settings.mode
        if mode == "online" and not self._is_logged_in():
            mode, logs = "offline", shlex.quote(str(self._folder.path / "wandb"))
            warn(
                "wandb has no login, so it logs offline. To upload the run: "
                f"wandb login && wandb sync {logs}/offline-run-*"
            )
        recorded = json.loads(self._record.read_bytes()) if self._record.exists() else {}
        for index in range(len(self._plan.members)):
            self._runs.append(run := self._start(index, mode))
            self._first_steps.append(recorded.get(run.id, 0) if run.offline else run.starting_step)

    def log(self, member: int, env_steps: int, values: dict[str, float]) -> None:
        run, is_last = self._runs[member], env_steps == self._plan.env_steps
        if env_steps >= self._first_steps[member]:  # A resumed run takes only what it lacks.
            # wandb drops what comes for a committed step, and the final evaluation is yet to come.
            run.log(values, step=env_steps, commit=not is_last)
            if not is_last:
                self._first_steps[member] = env_steps + 1
        # A run that a callback stopped has committed the step of its final evaluation.
        if is_last or self._latest_steps.get(member) == env_steps:
            run.summary.update({k: v for k, v in values.items() if k.startswith("eval/")})
        self._latest_steps[member] = env_steps

    def close(self) -> None:
        for run in self._runs:
            with contextlib.suppress(Exception):
                run.finish()
        # `finish` returns before wandb's service has written the log, which `wandb sync` reads.
        logs = {Path(run.settings.sync_file).resolve() for run in self._runs if run.offline}
        while logs and logs & _open_in_children():
            time.sleep(0.05)
        # Only now, since a kill loses the end of a log. Its points are then logged again.
        next_steps = {
            run.id: max(self._first_steps[member], self._latest_steps.get(member, -1) + 1)
            for member, run in enumerate(self._runs)
        }
        if len(next_steps) == len(self._plan.members):
            write_atomically(self._record, json.dumps(next_steps))

    def _is_logged_in(self) -> bool:
        """It never prompts: the question would be hidden by the progress bar."""
        return self._wandb.run is not None or self._wandb.login(prompt=False, verify=False)

    def _start(self, index: int, mode: str) -> Run:
        plan, member, wandb = self._plan, self._plan.members[index], self._wandb
        return wandb.init(
            project=wandb.setup().settings.project or "cora-jax",
            id=f"{self._folder.read_facts().id}-{index}",
            group=f"{self._folder.path.resolve().name[:100]}-{self._folder.read_facts().id}",
            name=f"{plan.label or plan.algo} {member.name}",
            config=plan.flat() | member.point | {"seed": member.seed},
            allow_val_change=True,
            dir=self._folder.path,
            resume="allow",
            reinit="create_new",
            # One process holds many runs: they would all capture the same terminal and hardware.
            settings=wandb.Settings(
                mode=mode, console="off", silent=True, x_disable_stats=True, x_disable_meta=True
            ),
        )


def _open_in_children() -> set[Path]:
    children = [child.as_dict(["open_files"]) for child in psutil.Process().children()]
    return {Path(file.path) for child in children for file in child["open_files"] or ()}


class TensorBoardTracker:
    """A folder of events for each member. There may be thousands, so no file is kept open."""

    def __init__(self, folder: RunFolder, plan: Plan) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        self._event, self._writer, self._plan = Event, RecordWriter, plan
        name = f"events.out.tfevents.{time.time_ns()}.cora"
        self._files = [
            folder.tensorboard / member.name.replace(" ", "-") / name for member in plan.members
        ]

    def open(self) -> None:
        from tensorboard.plugins.text.summary_v2 import text_pb

        # As a block of code, so that a label stays text.
        config = "".join(f"    {line}\n" for line in config_text(self._plan).splitlines())
        for file in self._files:
            file.parent.mkdir(parents=True, exist_ok=True)
            # A resumed run gives the whole log again, and may have gone back to a checkpoint.
            for earlier in file.parent.glob("events.out.tfevents.*.cora"):
                earlier.write_bytes(b"")  # A running TensorBoard stalls on a file that is deleted.
            self._append(file, file_version="brain.Event:2")
            # This makes a TensorBoard that is already running forget what it has read.
            self._append(file, step=0, session_log={"status": "START"})
            self._append(file, summary=text_pb("config", config))

    def log(self, member: int, env_steps: int, values: dict[str, float]) -> None:
        scalars = [{"tag": name, "simple_value": value} for name, value in values.items()]
        self._append(self._files[member], step=env_steps, summary={"value": scalars})

    def close(self) -> None:
        """No file is open."""

    def _append(self, path: Path, **fields: object) -> None:
        with path.open("ab") as file:
            event = self._event(wall_time=time.time(), **fields)
            self._writer(file).write(event.SerializeToString())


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
            scores = {f"eval/{name}": x for name, x in values.items() if name != "episodes"}
            rows.setdefault(steps, {}).update(scores)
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

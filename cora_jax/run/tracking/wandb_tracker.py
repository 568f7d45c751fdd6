"""Weights & Biases: a run for each member, all in one group."""

from __future__ import annotations

import contextlib
import json
import shlex
import time
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from cora_envs.errors import warn
from cora_jax.config.plan import Plan
from cora_jax.store.files import write_atomically
from cora_jax.store.folder import RunFolder

if TYPE_CHECKING:
    from wandb import Run


class WandbTracker:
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

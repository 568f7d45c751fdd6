"""Running the product's commands against a deadline. This process never opens the card itself."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from experiments.benchmarks import race

CORA = (sys.executable, "-m", "cora_jax")
_TINY = (
    *("--seeds=2", "--steps=320", "--num-envs=4", "--rollout-steps=4", "--minibatches=1"),
    *("--epochs=1", "--hidden-size=8", "--eval-episodes=2", "--devices=1"),
)
_SETTLING_SECONDS = _TIMED_SECONDS = 5
"""A run saves a checkpoint and compiles its evaluation as it begins. A rate is taken after that."""


class Finished(NamedTuple):
    folder: Path
    summary: dict[str, Any]
    seconds: float
    """From the start of the process to its end."""


@dataclass(frozen=True)
class Runner:
    """Its commands write into `scratch`, and are killed at the `deadline` of `time.monotonic`."""

    scratch: Path
    deadline: float
    rehearsal: bool
    jaxmarl: Path | None = None
    variables: dict[str, str] = field(default_factory=dict)

    def with_variables(self, **variables: str) -> Self:
        return replace(self, variables=self.variables | variables)

    def with_empty_cache(self) -> Self:
        return self.with_variables(JAX_COMPILATION_CACHE_DIR=str(self.new_folder()))

    def on_the_cpu(self) -> Self:
        return self.with_variables(JAX_PLATFORMS="cpu")

    def new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch))

    def train_command(self, flags: str) -> list[str]:
        """A later flag wins, so a rehearsal's sizes come last."""
        return [*CORA, "train", "--devices=1", *flags.split(), *(_TINY if self.rehearsal else ())]

    def train(self, flags: str) -> Finished:
        folder, start = self.new_folder(), time.monotonic()
        self.output([*self.train_command(flags), f"--out={folder}"])
        seconds = time.monotonic() - start
        return Finished(folder, json.loads((folder / "summary.json").read_text("utf-8")), seconds)

    def steps_a_second(self, flags: str, log_every: int) -> float:
        """Those of one seed, in a run that is under way. The run is then killed."""
        settling, timed = (0, 0.5) if self.rehearsal else (_SETTLING_SECONDS, _TIMED_SECONDS)
        log_every = 256 if self.rehearsal else log_every
        length = [f"--log-every={log_every}", f"--steps={10_000 * log_every}", "--eval-every=0"]

        def settled(points: list[race.Point]) -> list[race.Point]:
            return [point for point in points if point.seconds >= points[0].seconds + settling]

        def enough(points: list[race.Point]) -> bool:
            late = settled(points)
            return bool(late) and late[-1].seconds - late[0].seconds >= timed

        points = self.watch([*self.train_command(flags), *length], enough, "episode_return")
        return race.steps_a_second(settled(points))

    def watch(
        self, command: list[str], enough: Callable[[list[race.Point]], bool], column: str
    ) -> list[race.Point]:
        def enough_in_time(points: list[race.Point]) -> bool:
            self.require_time()
            return enough(points)

        return race.watch(command, enough_in_time, self.variables, column)

    def call(self, name: str, *arguments: object) -> dict[str, Any]:
        """The result of a function of `in_process`, in a process of its own."""
        module = "experiments.benchmarks.card.in_process"
        printed = self.output([sys.executable, "-m", module, name, *map(str, arguments)])
        result: dict[str, Any] = json.loads(printed.splitlines()[-1])
        return result

    def output(self, command: list[str]) -> str:
        with self.started(command) as process:
            printed, errors = process.communicate(timeout=self.deadline - time.monotonic())
        if process.returncode:
            raise RuntimeError(f"{' '.join(command[1:])} failed:\n{errors[-2000:]}")
        return printed

    @contextlib.contextmanager
    def started(self, command: list[str]) -> Iterator[subprocess.Popen[str]]:
        """The process is killed on the way out."""
        self.require_time()
        variables, pipe = os.environ | self.variables, subprocess.PIPE
        with subprocess.Popen(command, env=variables, stdout=pipe, stderr=pipe, text=True) as each:
            try:
                yield each
            finally:
                each.kill()

    def require_time(self) -> None:
        if time.monotonic() > self.deadline:
            raise TimeoutError("The piece's time is up.")

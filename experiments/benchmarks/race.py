"""Whole commands on 2s3z, timed from the start of their process: ours, and JaxMARL's MAPPO."""

import contextlib
import csv
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from cora_jax.report.tables import Table

GOAL = 0.9
WINDOW = 16_384
"""The steps over which a win rate is taken: one of JaxMARL's updates."""
_OURS = [sys.executable, "-m", "cora_jax", "train", "--env", "smax/2s3z"]
PLAIN = ("--no-muon", "--no-muon-actors", "--entity-size=0")
"""Adam and flat networks, as the other trainers have."""
LIKE_JAXMARL = (
    *PLAIN,
    *("--algo=mappo", "--recurrent", "--hidden-size=128", "--num-envs=128"),
    *("--rollout-steps=128", "--epochs=4", "--minibatches=4"),
)


class Point(NamedTuple):
    """A row of metrics.csv, and when it appeared."""

    seconds: float
    steps: int
    score: float


def watch(
    command: list[str],
    enough: Callable[[list[Point]], bool],
    variables: Mapping[str, str],
    column: str = "win_rate",
) -> list[Point]:
    """Run a command that takes `--out` and writes metrics.csv there, until it has done enough."""
    points: list[Point] = []
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        command, start = [*command, "--out", folder], time.monotonic()
        process = subprocess.Popen(command, env={**os.environ, **variables}, stdout=log, stderr=log)
        try:
            while not enough(points):
                if process.poll() is not None:
                    log.seek(0)
                    raise RuntimeError(f"{command} ended early:\n{log.read()[-2000:]}")
                time.sleep(0.1)
                with contextlib.suppress(FileNotFoundError):
                    lines = Path(folder, "metrics.csv").read_text().split("\n")[:-1]
                    seconds = time.monotonic() - start
                    for row in list(csv.DictReader(lines))[len(points) :]:
                        steps, score = int(row["env_steps"]), float(row[column] or 0)
                        points.append(Point(seconds, steps, score))
        finally:
            process.kill()
            process.wait()
    return points


def _at_goal(points: list[Point]) -> bool:
    return bool(points) and (points[-1].score >= GOAL or points[-1].steps > 2e6)


def steps_a_second(points: list[Point]) -> float:
    """From the first look that found any row, so without the start."""
    first = max(point for point in points if point.seconds == points[0].seconds)
    return (points[-1].steps - first.steps) / (points[-1].seconds - first.seconds)


@contextlib.contextmanager
def empty_cache() -> Iterator[dict[str, str]]:
    """The variables that give a command a compilation cache of its own."""
    with tempfile.TemporaryDirectory() as folder:
        yield {"JAX_COMPILATION_CACHE_DIR": folder}


def _row(name: str, points: list[Point], raced: bool = True) -> list[str]:
    last, rate = points[-1], steps_a_second(points)
    goal = [f"{last.seconds:.0f}", f"{last.steps:,}"] if last.score >= GOAL else ["never", ""]
    return [name, f"{rate:,.0f}", *(goal if raced else ["", ""])]


def start_up() -> list[Table]:
    """Times the headline command's first update, with an empty cache and then a full one."""
    command = [*_OURS, "--seeds", "8", "--log-every", "1"]
    with empty_cache() as cache:
        row = [f"{watch(command, bool, cache)[0].seconds:.0f}" for _ in range(2)]
    return [Table("Seconds to the headline command's first update", ["cold", "cached"], [row])]


def run(jaxmarl_script: Path | None) -> list[Table]:
    """Races to the goal one seed at a time, each with an empty compilation cache."""
    ours = [*_OURS, "--steps", "3e6", "--log-every", str(WINDOW)]
    races = {f"cora, seed {seed}": [*ours, "--seed", str(seed)] for seed in range(3)}
    if jaxmarl_script:
        peer = [sys.executable, "-m", "experiments.benchmarks.jaxmarl_mappo", str(jaxmarl_script)]
        races["JaxMARL's mappo_rnn_smax.py"] = peer
    rows = []
    for name, command in races.items():
        with empty_cache() as cache:
            rows.append(_row(name, watch(command, _at_goal, cache)))
    with empty_cache() as cache:
        points = watch([*ours, *LIKE_JAXMARL], lambda points: len(points) > 4, cache)
    rows.append(_row("our mappo with its network, batch and epochs", points, raced=False))
    header = ["trainer", "steps/s", f"seconds to {GOAL:.0%}", "steps"]
    return [Table("One seed on 2s3z, cold start included", header, rows)]

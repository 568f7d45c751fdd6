"""Whole commands on 2s3z, timed from the start of their process: ours, and JaxMARL's MAPPO."""

import contextlib
import csv
import math
import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from cora_jax.report.tables import Table

GOAL = 0.9
WINDOW = 16_384
"""The steps over which a win rate is taken: one of JaxMARL's updates."""
_PATIENCE = 21
"""The peer is stopped after this many times our slowest seed's time."""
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


def _at_goal(points: list[Point], most_seconds: float = math.inf) -> bool:
    return bool(points) and (points[-1].score >= GOAL or points[-1].seconds > most_seconds)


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
    goal = [f"{last.seconds:.0f}", f"{last.steps:,}"]
    if not last.score >= GOAL:  # It may be NaN.
        goal = [f"over {last.seconds:.0f}; at {last.score:.0%} after {last.steps:,} steps", ""]
    return [name, f"{rate:,.0f}", *(goal if raced else ["", ""])]


def start_up() -> list[Table]:
    """Times the headline command's first update, with an empty cache and then a full one."""
    command = [*_OURS, "--seeds", "8", "--log-every", "1"]
    imports = [sys.executable, "-c", "import jax, flax.linen, optax"]
    least = min(timeit.repeat(lambda: subprocess.check_call(imports), number=1, repeat=3))
    with empty_cache() as cache:
        seconds = {name: watch(command, bool, cache)[0].seconds for name in ("empty", "full")}
    rows = [[name, f"{x:.1f}", f"{x / least:.1f}"] for name, x in seconds.items()]
    header = ["cache", "seconds", "over importing jax, flax and optax"]
    return [Table("The headline command's first update", header, rows)]


def run(jaxmarl_script: Path | None) -> list[Table]:
    """Races to the goal one seed at a time, each with an empty compilation cache."""
    ours, raced = [*_OURS, "--log-every", str(WINDOW)], {}
    for seed in range(3):
        with empty_cache() as cache:
            raced[f"cora, seed {seed}"] = watch([*ours, f"--seed={seed}"], _at_goal, cache)
    if jaxmarl_script:
        peer = [sys.executable, "-m", "experiments.benchmarks.jaxmarl_mappo", str(jaxmarl_script)]
        most = _PATIENCE * max(points[-1].seconds for points in raced.values())
        with empty_cache() as cache:
            raced["JaxMARL's mappo_rnn_smax.py"] = watch(peer, lambda x: _at_goal(x, most), cache)
    rows = [_row(name, points) for name, points in raced.items()]
    with empty_cache() as cache:
        points = watch([*ours, *LIKE_JAXMARL, "--steps=3e6"], lambda points: len(points) > 4, cache)
    rows.append(_row("our mappo with its network, batch and epochs", points, raced=False))
    header = ["trainer", "steps/s", f"seconds to {GOAL:.0%}", "steps"]
    return [Table("One seed on 2s3z, cold start included", header, rows)]

"""Every command and public function, on a small input and on ten times that."""

import json
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cora_jax
from cora_jax.report.tables import Table
from experiments.benchmarks.gridworld import Gridworld
from experiments.benchmarks.timing import timed, timed_process

Figures = Iterator[tuple[str, float]]
TASKS = {"small": "smax/2s_vs_1sc", "large": "smax/smacv2_20_units"}
_AGENTS, _COMPARED, _GRID_SIDES = (4, 40), (6, 60), (5, 10)
_CALLS = 200


def run() -> list[Table]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        commands = [dict(_commands(task, folder / size)) for size, task in TASKS.items()]
        for figures, tasks in zip(commands, _COMPARED, strict=True):
            figures["compare"] = _compare(folder / "small" / "run", folder / f"{tasks}", tasks)
        acting = [dict(_acting(folder / size / "run")) for size in TASKS]
        grids = [dict(_grid(side, folder / f"grid {side}")) for side in _GRID_SIDES]
    games = [dict(_games(agents)) for agents in _AGENTS]
    return [
        _table("CPU-seconds with a full cache", ["2 agents; 6 tasks", "20; 60"], commands),
        _table("Time from NumPy, over the jitted form's", ["2 agents", "20"], acting),
        _table("The same for one game", ["4 agents", "40"], games),
        _table("CPU time in training", ["5 × 5 cells", "10 × 10"], grids),
    ]


def _table(title: str, sizes: list[str], columns: list[dict[str, float]]) -> Table:
    rows = [[name, *(f"{column[name]:.2f}" for column in columns)] for name in columns[0]]
    return Table(title, ["", *sizes], rows)


def _cora(cache: Path, *arguments: object) -> float:
    return timed_process([sys.executable, "-m", "cora_jax", *map(str, arguments)], cache).cpu


def _commands(task: str, folder: Path) -> Figures:
    cora, run = partial(_cora, folder / "cache"), folder / "run"
    train = "train", f"--env={task}", "--seeds=2", "--steps=2048"
    cora(*train, "--out", folder / "fills-the-cache")
    yield "train, for 2,048 steps", cora(*train, "--out", run)
    yield "resume, when it has finished", cora("resume", run)
    for command in (["eval", run], ["render", run], ["explain", run], ["export", run]):
        yield str(command[0]), min(cora(*command) for _ in range(2))
    yield "check", min(cora("check", "--env", task) for _ in range(2))
    yield "list", cora("list")
    yield "--help", cora("--help")


def _compare(run: Path, folder: Path, tasks: int) -> float:
    """Copies of one run stand for three methods on each task."""
    for task in range(tasks):
        for method in ("cora", "mappo", "ippo"):
            copy = folder / f"{task} {method}"
            shutil.copytree(run, copy, ignore=shutil.ignore_patterns("checkpoints", "*.png"))
            summary = json.loads((copy / "summary.json").read_text("utf-8"))
            summary["config"] |= {"env_options": {"number": str(task)}, "label": method}
            (copy / "summary.json").write_text(json.dumps(summary), "utf-8")
    return _cora(folder / "cache", "compare", folder, "--out", folder / "comparison")


def _seconds(function: Callable[..., Any], *args: object) -> float:
    def repeated() -> None:
        for _ in range(_CALLS):
            np.asarray(jax.tree.leaves(function(*args))[0])

    return timed(repeated, repeats=5)[1].wall


def _acting(run: Path) -> Figures:
    policy = cora_jax.load_policy(run)
    obs = np.ones((policy.spec.num_agents, policy.spec.obs_size), np.float32)
    jitted = _seconds(jax.jit(policy.act), obs)
    yield "policy.act, an array", _seconds(policy.act, obs) / jitted
    yield "policy.act, a list", _seconds(policy.act, list(obs)) / jitted


def _games(agents: int) -> Figures:
    coalitions = np.asarray(cora_jax.value_coalitions(jax.random.PRNGKey(0), agents))
    game = np.random.default_rng(0).normal(size=len(coalitions)), 1.0
    for function in (cora_jax.allocate, cora_jax.shapley):
        on_these = partial(function, coalitions=coalitions)
        yield function.__name__, _seconds(on_these, *game) / _seconds(jax.jit(on_these), *game)


def _grid(side: int, folder: Path) -> Figures:
    def seconds(is_marked: bool, cnn: bool) -> float:
        config = cora_jax.Config(
            env=Gridworld(side, is_marked),
            steps=20_480,
            eval_every=0,
            settings={"cnn": cnn},
            out=folder / f"{is_marked} {cnn}",
        )
        return float(cora_jax.train(config, quiet=True).summary["cpu_seconds"]["train"])

    flat = seconds(is_marked=True, cnn=False)
    yield "the default network, over a flat one", seconds(is_marked=True, cnn=True) / flat
    yield "the same, where no channel marks the agent", seconds(is_marked=False, cnn=True) / flat

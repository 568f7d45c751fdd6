"""Tune and score each method on tasks where every agent has a reward of its own.

On a task, every method gets the same trials on tuning seeds, and then trains the best point on the
report seeds. A record that is in experiments/data/large_teams already is not measured again.
It rewrites the tables and the figure of docs/large-teams.md.
"""

import contextlib
import itertools
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import metadata

import numpy as np

from cora_envs import make
from cora_envs.protocol import HostEnv
from cora_jax import Config
from cora_jax.config.flags import assignments
from cora_jax.devices.hosts import start_jax
from cora_jax.run.planning import plan_run
from cora_jax.settings import Settings
from experiments.common.large_teams_report import COMPARED, DATA, record_path, write_report
from experiments.common.records import Record, write_record
from experiments.common.study import Study, run_script
from experiments.common.training_curves import CurveRunner

TUNING_SEEDS = (100, 101)

OURS = [f"teams/{name}" for name in ("commons", "traffic", "fleet")]
OTHERS = ["dilemmas/braess", "dilemmas/beach", "dilemmas/harvest"]
EXPENSIVE = ["jumanji/con-15x15x23a", "sumo/grid4x4", "jumanji/lbf-15x15-4p-5f"]
"""Other people's tasks whose steps cost so much that they get fewer trials, on one seed."""
TASKS = [*OURS, *(f"{task} agents={n}" for n in (16, 256) for task in OURS), *OTHERS, *EXPENSIVE]
SHORTENED = {"jumanji/lbf-15x15-4p-5f": 500_000}
"""The steps of the tasks that stop short of their default length."""
MOST_SUMO_SEEDS = 5


def tuned_as(task: str, method: str) -> tuple[str, str]:
    """The task and method whose tuning this pair takes over.

    A built-in task is tuned once, with its default options. `plain-effects` is a control that
    must differ from `cora` in nothing else.
    """
    name = task.split()[0]
    return name if name in OURS else task, "cora" if method == "plain-effects" else method


def tune(score_of: Callable[[Record], float]) -> list[Record]:
    """Thirteen trials, each a point with its score.

    Eight are a grid. Each of the others changes the best point so far: to an entropy between the
    grid's and to one below them, to a higher learning rate, and to a batch four times as large,
    with the same rate and with thrice that.
    """
    trials: list[Record] = []

    def attempt(point: Record) -> None:
        trials.append(point | {"score": round(score_of(point), 4)})

    for rate, entropy, lam in itertools.product((1.5e-3, 5e-3), (0.01, 0.15), (0.8, 0.95)):
        attempt(dict(rollout_steps=16, actor_lr=rate, entropy=entropy, gae_lambda=lam))
    for change in ({"entropy": 0.05}, {"entropy": 0.002}, {"actor_lr": 1.5e-2}):
        attempt(best_point(trials) | change)
    best = best_point(trials)
    for rate in (best["actor_lr"], round(3 * best["actor_lr"], 6)):
        attempt(best | {"rollout_steps": 64, "actor_lr": rate})
    return trials


def tune_briefly(score_of: Callable[[Record], float]) -> list[Record]:
    """Four trials: a first point, then the best so far with another entropy, rate and batch."""
    point: Record = dict(rollout_steps=16, actor_lr=5e-3, entropy=0.01, gae_lambda=0.8)
    trials: list[Record] = []
    for change in ({}, {"entropy": 0.1}, {"actor_lr": 1.5e-2}, {"rollout_steps": 64}):
        point = (best_point(trials) if trials else point) | change
        trials.append(point | {"score": round(score_of(point), 4)})
    return trials


def best_point(trials: list[Record]) -> Record:
    best = max(trials, key=lambda trial: trial["score"])
    return {name: value for name, value in best.items() if name != "score"}


def tuning_score(runner: CurveRunner, settings: Settings, seeds: Sequence[int]) -> float:
    """The mean return in the last quarter of the tuning seeds' runs."""
    returns = np.array([runner.run(settings, seed).returns for seed in seeds])
    return float(returns[:, -returns.shape[1] // 4 :].mean())


def measure(task: str, method: str, seeds: list[int], steps: int | None) -> Record:
    name, *options = task.split()
    config = Config(env=name, algo=method, env_options=assignments("env_options", options))
    env = make(name, **config.env_options)
    plan = plan_run(config, env).plan
    steps = steps or SHORTENED.get(name, plan.steps)
    search, tuning_seeds = (
        (tune_briefly, TUNING_SEEDS[:1]) if name in EXPENSIVE else (tune, TUNING_SEEDS)
    )
    if isinstance(env, HostEnv):
        seeds = seeds[:MOST_SUMO_SEEDS]

    def with_values(values: Record) -> Settings:
        return replace(plan.settings, **values)

    with contextlib.closing(CurveRunner(env, method, steps)) as runner:
        trials = []
        if tuned_as(task, method) == (task, method):
            trials = search(lambda point: tuning_score(runner, with_values(point), tuning_seeds))
            chosen = best_point(trials)
        else:
            chosen = ensure_record(*tuned_as(task, method), seeds, steps)["chosen"]
        curves = [runner.run(with_values(chosen), seed) for seed in seeds]
    return {
        "task": task,
        "method": method,
        "agents": env.spec.num_agents,
        "env_steps": steps,
        "trials": trials,
        "chosen": chosen,
        "seeds": seeds,
        "returns": [curve.returns.round(4).tolist() for curve in curves],
        "cpu_seconds": [round(curve.cpu_seconds, 2) for curve in curves],
        "versions": {each: metadata.version(each) for each in ("jax", "jaxlib")},
        "settings": vars(with_values(chosen)),
    }


def ensure_record(task: str, method: str, seeds: list[int], steps: int | None) -> Record:
    path = record_path(task, method)
    if not path.exists():
        DATA.mkdir(exist_ok=True)
        write_record(path, measure(task, method, seeds, steps))
    record: Record = json.loads(path.read_text())
    return record


def main() -> None:
    study = Study.from_flags("large_teams", __doc__, TASKS, COMPARED, seeds=8)
    start_jax()
    seeds = list(range(study.seed, study.seed + study.seeds))
    for task, method in itertools.product(study.tasks, study.methods):
        record = ensure_record(task, method, seeds, study.steps)
        curve = np.mean(record["returns"], 0)[[1, 3, 9, -1]].round(2)
        print(task, method, record["chosen"], curve, np.mean(record["cpu_seconds"]), flush=True)
    write_report()


if __name__ == "__main__":
    run_script(main)

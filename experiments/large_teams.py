"""Tune each method by `cora tune`, on tasks where every agent has a reward of its own.

A record that is in experiments/data/large_teams already is not measured again. It rewrites the
tables and the figure of docs/large-teams.md.
"""

import itertools
import json

from cora_jax import Config, tune
from cora_jax.devices.hosts import start_jax
from experiments.common.large_teams_report import (
    COMPARED,
    DATA,
    record_path,
    score_text,
    write_report,
)
from experiments.common.records import Record, file_stem, write_record
from experiments.common.study import Study, run_script
from experiments.common.training_curves import curves_record

TRIALS = 32
SPACE = {
    "actor_lr": {"low": 1e-3, "high": 0.06, "log": True},
    "critic_lr": {"low": 1e-3, "high": 0.06, "log": True},
    "entropy": {"low": 1e-3, "high": 0.5, "log": True},
    "gamma": {"low": 0.8, "high": 0.995, "log": True},
    "gae_lambda": {"low": 0.0, "high": 1.0},
    "rollout_steps": [16, 64],
}
OURS = [f"teams/{name}" for name in ("commons", "traffic", "fleet")]
TASKS = [*OURS, *(f"{task} agents={n}" for n in (16, 256) for task in OURS)]


def tuned_as(task: str, method: str) -> tuple[str, str]:
    """The task and method whose tuning this pair takes over.

    A task is tuned once, with its default options. `plain-effects` is a control that must differ
    from `cora` in nothing else.
    """
    return task.split()[0], "cora" if method == "plain-effects" else method


def tuning(study: Study, task: str, method: str) -> Record:
    """The trials on two tuning seeds, and the values of the best."""
    config = Config(
        env=task,
        algo=method,
        steps=study.steps,
        acting="sampled",
        eval_episodes=16,
        eval_every=0,
        out=study.out / file_stem(task, method),
    )
    found = tune(config, trials=TRIALS, space=SPACE, resume=True, quiet=True)
    trials = found.summary["runs"][0]["trials"]
    return {
        "trials": [{name: x[name] for name in (*SPACE, "score")} for x in trials],
        "chosen": found.winners[method],
    }


def ensure_record(study: Study, task: str, method: str) -> Record:
    if not (path := record_path(task, method)).exists():
        if tuned_as(task, method) == (task, method):
            tuned = tuning(study, task, method)
        else:
            chosen = ensure_record(study, *tuned_as(task, method))["chosen"]
            tuned = {"trials": [], "chosen": chosen}
        write_record(path, curves_record(study, task, method, tuned["chosen"]) | tuned)
    record: Record = json.loads(path.read_text())
    return record


def main() -> None:
    study = Study.from_flags("large_teams", __doc__, TASKS, COMPARED, seeds=8)
    start_jax()
    DATA.mkdir(exist_ok=True)
    for task, method in itertools.product(study.tasks, study.methods):
        record = ensure_record(study, task, method)
        print(task, method, score_text(record), record["chosen"], flush=True)
    write_report()


if __name__ == "__main__":
    run_script(main)

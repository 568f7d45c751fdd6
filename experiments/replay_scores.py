"""Train cora-replay, its two controls and MAPPO on continuous control, for docs/results.md.

Each result replaces its file in experiments/data/replay_scores/, from which the tables and the
figure are made.
"""

import numpy as np

from cora_jax.report.load import load_seeds
from cora_jax.run.result import Run
from experiments.common.records import Record, file_stem, record_of, run_if_possible, write_record
from experiments.common.replay_report import DATA, METHODS, STEPS, TASKS, publish
from experiments.common.study import Study, run_script

EPISODES = 16
CURVE_POINTS = 20
_LOWER_RATES = {"actor_lr": 1e-3, "credit_lr": 3e-3, "buffer_size": 50_000}
LONG_RUNS: dict[str, dict[str, float]] = {
    "mabrax/ant_4x2": _LOWER_RATES,
    "mabrax/hopper_3x1": _LOWER_RATES,
    "mabrax/walker2d_2x3": _LOWER_RATES | {"buffer_size": 200_000},
}


def changes(task: str, method: str, steps: int) -> dict[str, float]:
    """The settings in which a long run departs from the defaults, which suit short runs."""
    return LONG_RUNS.get(task, {}) if steps > STEPS and method.endswith("-replay") else {}


def progress_of(run: Run) -> Record:
    """The training returns [seed, point], averaged over equal intervals of steps."""
    ends = np.linspace(0, run.summary["env_steps"], CURVE_POINTS + 1)[1:]
    curves = (each["episode_return"] for each in load_seeds([run.folder])["curves"])
    return {"sampled": [curve.means(ends).round(2).tolist() for curve in curves]}


def main() -> None:
    study = Study.from_flags("replay_scores", __doc__, TASKS, METHODS, seeds=5)
    steps = study.steps or STEPS
    DATA.mkdir(parents=True, exist_ok=True)
    for task in study.tasks:
        for method in study.methods:
            stem, settings = file_stem(task, method, str(steps)), changes(task, method, steps)
            if run := run_if_possible(study, task, method, stem, EPISODES, steps, settings):
                write_record(DATA / f"{stem}.json", record_of(run) | progress_of(run))
                publish()


if __name__ == "__main__":
    run_script(main)

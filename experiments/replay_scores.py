"""Train cora-replay, its two controls and MAPPO on continuous control, for docs/results.md.

Each result replaces its file in docs/results/, from which the tables and the figure are made.
"""

import numpy as np

from cora_jax.report.results import load_results
from cora_jax.run.train import Run
from experiments.records import Record, file_stem, record_of, run_if_possible, write_record
from experiments.replay_report import DATA, METHODS, STEPS, TASKS, publish
from experiments.study import Study, run_script

EPISODES = 16
CURVE_POINTS = 20
_SLOWLY = {"actor_lr": 1e-3, "credit_lr": 3e-3, "buffer_size": 50_000}
LONG_RUNS: dict[str, dict[str, float]] = {
    "mabrax/ant_4x2": _SLOWLY,
    "mabrax/hopper_3x1": _SLOWLY,
    "mabrax/walker2d_2x3": _SLOWLY | {"buffer_size": 200_000},
}


def changes(task: str, method: str, steps: int) -> dict[str, float]:
    """To the replay methods' defaults, which suit short runs and then stop improving."""
    return LONG_RUNS.get(task, {}) if steps > STEPS and method.endswith("-replay") else {}


def progress_of(run: Run) -> Record:
    (series,) = load_results([run.folder])
    ends = np.linspace(0, series.env_steps, CURVE_POINTS + 1)[1:]
    return {"sampled": series.means("episode_return", ends).round(2).tolist()}


def main() -> None:
    study = Study.from_flags("replay_scores", __doc__, TASKS, METHODS, seeds=5)
    steps = study.steps or STEPS
    DATA.mkdir(exist_ok=True)
    for task in study.tasks:
        for method in study.methods:
            stem, settings = file_stem(task, method, str(steps)), changes(task, method, steps)
            if run := run_if_possible(study, task, method, stem, EPISODES, steps, settings):
                write_record(DATA / f"{stem}.json", record_of(run) | progress_of(run))
                publish()


if __name__ == "__main__":
    run_script(main)

"""Train cora and MAPPO with each task's defaults, and rewrite the table of docs/reference.md.

Each result replaces its file in experiments/data/reference_scores/, from which the table is made.
"""

import json
from pathlib import Path

from cora_envs.errors import UsageError
from cora_envs.registry import task_names
from cora_jax import Config
from cora_jax.config.resolve import resolve
from cora_jax.report.statistics import difference_interval, score_interval
from cora_jax.report.tables import interval_text, significance_mark
from cora_jax.store.files import write_atomically
from experiments.common import replay_report
from experiments.common.records import (
    DATA_ROOT,
    DOCS,
    Record,
    acting_mark,
    file_stem,
    is_of_0_3_0,
    record_of,
    run_if_possible,
    with_rows,
    write_record,
)
from experiments.common.study import Study, run_script

PAGE = DOCS / "reference.md"
DATA = DATA_ROOT / "reference_scores"
METHODS = ("cora", "mappo")
BUILT_IN = ("matrix", "differential", "mpe", "smax", "mabrax")
TASKS = [task for family in BUILT_IN for task in task_names()[family]]
TASKS.insert(TASKS.index("mpe/simple_spread") + 1, "mpe/simple_spread continuous=true")
TASKS += ["jumanji/lbf-2s-8x8-2p-2f-coop", "jumanji/lbf-15x15-4p-5f", "jumanji/rware-tiny-4ag"]
TASKS += ["grf/3_vs_1_with_keeper"]
# These are read as a user's own environment is, with nothing declared.
TASKS += ["jaxmarl/MPE_simple_spread_v3", "pettingzoo/mpe2.simple_spread_v4"]
TASKS += [f"jaxmarl/HeuristicEnemySMAX scenario={name}" for name in ("2s3z", "3s_vs_5z")]
TASKS += ["jaxmarl/switch_riddle", "jumanji.environments:Cleaner"]
PUBLISHED = {
    "mpe/simple_spread continuous=true": "−5.05 [Sable]",
    "smax/2s3z": "1.00 [JaxMARL]",
    "smax/3s_vs_5z": "0.99 [Mava]",
    "smax/3s5z": "1.00 [Mava]",
    "smax/6h_vs_8z": "1.00 [Mava]",
    "smax/3s5z_vs_3s6z": "0.87 [GPAE]",
    "smax/smacv2_5_units": "0.81 [GPAE]",
    "smax/smacv2_10_units": "0.75 [GPAE]",
    "smax/10m_vs_11m": "0.99 [GPAE]",
    "smax/5m_vs_6m": "0.94 [GPAE]",
    "jumanji/lbf-2s-8x8-2p-2f-coop": "about 1.0 [Mava]",
    "jumanji/rware-tiny-4ag": "24 to 33 for MAPPO [Mava]",
    "grf/3_vs_1_with_keeper": "0.88 to 0.95 [HARL]",
}
"""The best published score of a task with its options, and its source on the page."""


def data_file(task: str, method: str) -> Path:
    """Where this study keeps the record of a method on a task."""
    return DATA / f"{file_stem(task, method)}.json"


def read_records(task: str) -> dict[str, Record]:
    """The records of the methods that have run on the task, in this study or else the robots'."""
    files = {method: data_file(task, method) for method in METHODS}
    if not any(file.exists() for file in files.values()):
        stems = {method: file_stem(task, method, str(replay_report.STEPS)) for method in METHODS}
        files = {method: replay_report.DATA / f"{stem}.json" for method, stem in stems.items()}
    return {m: json.loads(file.read_text("utf-8")) for m, file in files.items() if file.exists()}


def row_of(task: str) -> list[str] | None:
    """The task's row, or None if no method has run on it."""
    if not (records := read_records(task)):
        return None
    scores, minutes = dict.fromkeys(METHODS, "not run"), dict.fromkeys(METHODS, "–")
    for method, record in records.items():
        scores[method] = interval_text(score_interval(record["final"], record["metric"]))
        scores[method] += acting_mark(record) + (" †" if is_of_0_3_0(record) else "")
        minutes[method] = f"{record['cpu_seconds']['train'] / len(record['seeds']) / 60:.2f}"
    conditions = {(each["env_steps"], is_of_0_3_0(each)) for each in records.values()}
    if len(records) == len(METHODS) and len(conditions) == 1:
        gain = difference_interval(records["cora"]["final"], records["mappo"]["final"])
        scores["cora"] += significance_mark(gain)
    name, *options = task.split()
    return [
        f"`{' --env-options '.join([name, *options])}`",
        " / ".join(dict.fromkeys(map(_size_text, records.values()))),
        *(score.replace("-", "−") for score in scores.values()),
        " / ".join(minutes.values()),
        PUBLISHED.get(task, ""),
    ]


def _size_text(record: Record) -> str:
    """A record's seeds and steps, and whether it stops short of the task's default length."""
    steps = record["config"]["steps"]
    length = f"{steps / 1e6:g}M" if steps >= 1e6 else f"{steps / 1e3:g}k"
    text = f"{len(record['seeds'])} × {length}"
    return (
        f"{text} (short)"
        if steps < resolve(Config(env=record["config"]["env"])).plan.steps
        else text
    )


def with_table(page: str) -> str:
    """The page, with its table made anew from the records."""
    header = [
        "Task",
        "Seeds × steps",
        *(f"`{m}`" for m in METHODS),
        "CPU-minutes a seed",
        "Best published",
    ]
    return with_rows(page, header, list(filter(None, map(row_of, TASKS))))


def main() -> None:
    study = Study.from_flags("reference_scores", __doc__, TASKS, METHODS, seeds=3)
    if unknown := [task for task in study.tasks if task not in TASKS]:
        raise UsageError(f"The table has no row for {unknown}; its tasks are {TASKS}.")
    DATA.mkdir(parents=True, exist_ok=True)
    for task in study.tasks:
        for method in study.methods:
            if run := run_if_possible(study, task, method, file_stem(task, method), 256):
                write_record(data_file(task, method), record_of(run))
                write_atomically(PAGE, with_table(PAGE.read_text("utf-8")))


if __name__ == "__main__":
    run_script(main)

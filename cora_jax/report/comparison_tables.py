"""A comparison's tables, with the notes that are needed to read them."""

import math

import pandas as pd

from cora_jax.report.compare import Comparison
from cora_jax.report.frame import Evaluations, lengths_differ, notes_of
from cora_jax.report.statistics import Estimate
from cora_jax.report.sweeps import swept_numbers
from cora_jax.report.tables import Table, gain_text, interval_text, listed, metric_text

_SCORES = (
    "Area is the mean of the training curve, whose actions are sampled. Final is the evaluation "
    "at the end, with greedy or sampled actions as `acting` says. Intervals are over seeds."
)
_IMPORTED_AREA = "An imported method's area is of its evaluations, not of training episodes."
_NO_INTERVAL = "A figure has no interval where there is one seed, or no variation between seeds."
_OVERALL = (
    "IQM is the interquartile mean over seeds and tasks, with a stratified bootstrap's 95% "
    "interval. Scores other than win rates are first scaled from 0 for a task's lowest seed to 1 "
    "for its highest."
)
_DIRECTIONS = {
    "higher": [],
    "lower": ["Lower is better, so a negative gain is an improvement."],
    None: ["Neither higher nor lower is taken to be better; `--better` says which is."],
}


def comparison_tables(comparison: Comparison) -> list[Table]:
    """A table for each task, one over the shared tasks, and those of the remarks."""
    tasks = comparison.methods.groupby("task", sort=False)
    notes = {task: _task_notes(task, methods, comparison.baseline) for task, methods in tasks}
    tables = [_task_table(comparison, task, notes[task]) for task in notes]
    if comparison.overall:
        tables.append(_overall_table(comparison, notes))
    if comparison.omissions:
        rows = [[omission] for omission in comparison.omissions]
        tables.append(Table("Runs and seeds that are left out", ["reason"], rows))
    if comparison.notes:
        tables.append(Table("Notes", ["note"], [[note] for note in comparison.notes]))
    return tables


def show_comparison(comparison: Comparison) -> None:
    """Prints the tables, and the files that were written."""
    for table in comparison_tables(comparison):
        table.show()
    print("\nWrote", *comparison.written, sep="\n  ")
    if not comparison.against and (swept := swept_numbers(comparison.methods)):
        print(f"`--against NAME` plots the scores against one of: {', '.join(swept)}.")


def _task_table(comparison: Comparison, task: str, notes: list[str]) -> Table:
    rows = [row for row in comparison.rows if row.task == task]
    cells = [
        [
            *(row.method, row.seeds_text, f"{row.env_steps:,}"),
            *(interval_text(row.area), interval_text(row.final)),
            *(gain_text(row.area_gain), gain_text(row.final_gain), row.acting),
        ]
        for row in rows
    ]
    header = ["method", "seeds", "steps", "area", "final", "area gain", "final gain", "acting"]
    gains = f"gains over {comparison.baseline}, ▲▼ where the interval excludes 0"
    title = f"{task}: {metric_text(rows[0].metric)} [95% interval]; {gains}"
    estimates = [x for row in rows for x in (row.area, row.final, row.area_gain, row.final_gain)]
    notes = [_SCORES, *_DIRECTIONS[comparison.better], *notes, *_interval_notes(estimates)]
    return Table(title, header, cells, " ".join(notes))


def _overall_table(comparison: Comparison, task_notes: dict[str, list[str]]) -> Table:
    better, shared = "better" if comparison.better else "higher", comparison.shared_tasks
    header = ["method", "area IQM", "final IQM", f"P({better} area)", f"P({better} final)"]
    cells = [[row.method, *map(interval_text, row[1:])] for row in comparison.overall]
    count = f"{len(shared)} of {len(task_notes)}"
    title = f"Over the tasks that all methods ran ({count}), against {comparison.baseline}"
    notes = [f"The tasks are {', '.join(shared)}.", _OVERALL]
    if comparison.better == "lower":
        notes.append("Lower is better.")
    notes += [note for task in shared for note in task_notes[task]]
    notes += _interval_notes([x for row in comparison.overall for x in row[1:]])
    return Table(title, header, cells, " ".join(dict.fromkeys(notes)))


def _task_notes(task: str, methods: pd.DataFrame, baseline: str) -> list[str]:
    """What is not plain about the baseline, the sources and the lengths on one task."""
    notes, steps = _baseline_notes(task, methods, baseline), list(methods["steps"])
    if any(isinstance(curves[0], Evaluations) for curves in methods["curve"]):
        notes.append(_IMPORTED_AREA)
    notes += notes_of(methods)
    if lengths_differ(steps):
        notes.append(
            f"The runs on {task} are unequally long: areas cover the first {min(steps):,} steps, "
            f"but final scores come from each run's own end, at up to {max(steps):,}."
        )
    return notes


def _baseline_notes(task: str, methods: pd.DataFrame, baseline: str) -> list[str]:
    points, others = methods[methods["is_baseline"]], methods[~methods["is_baseline"]]
    if others.empty:
        return []
    if points.empty:
        return [f"There are no gains, since {baseline} has no score on {task}."]
    if len(points) == 1:
        if (point := points["method"].iloc[0]) == baseline and not any(others["varied"]):
            return []
        return [f"Every gain is over the baseline's one point, {point}."]
    keys = listed(key for varied in points["varied"] for key in varied)
    notes = [f"Each gain is over {baseline} at the same {keys}."]
    if lone := listed(others.loc[others["counterpart"].isna(), "method"]):
        notes.append(f"On {task} it has no such point for {lone}, so those have no gain.")
    return notes


def _interval_notes(estimates: list[Estimate | None]) -> list[str]:
    """A sentence if any of the estimates has no interval."""
    if any(x is not None and math.isfinite(x.value) and math.isnan(x.low) for x in estimates):
        return [_NO_INTERVAL]
    return []

"""Methods side by side: on each task, against a baseline, and over all tasks."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from cora_envs.errors import UsageError, unknown_name, warn
from cora_envs.metrics import PREFIX
from cora_jax.report import statistics
from cora_jax.report.frame import (
    METHOD_KEYS,
    Remarks,
    by_method,
    lengths_differ,
    notes_of,
    with_metric,
)
from cora_jax.report.statistics import Estimate
from cora_jax.report.sweeps import chosen_axis
from cora_jax.report.tables import Table, gain_text, interval_text, listed, metric_text
from cora_jax.store.metrics_csv import SCORES

_MOST_PRINTED = 24

Row = Any
"""One of the `itertuples` of a frame `by_method`."""


class TaskRow(NamedTuple):
    """One method's scores on one task."""

    task: str
    method: str
    metric: str
    seeds: int
    left_out: int
    """The number of further seeds that went NaN."""
    env_steps: int
    area: Estimate
    """The mean of the training curve, over the steps that all methods ran on the task."""
    final: Estimate
    """The evaluation at the end of the method's own run."""
    area_gain: Estimate | None
    """The area less the baseline's; None for the baseline, or where it did not run that point."""
    final_gain: Estimate | None
    acting: str
    """How `final` was played: `greedy`, `sampled`, or how many seeds each; empty if imported."""

    @property
    def seeds_text(self) -> str:
        return f"{self.seeds} (+{self.left_out} NaN)" if self.left_out else str(self.seeds)


class OverallRow(NamedTuple):
    """One method's interquartile means over the tasks that every method ran."""

    method: str
    area_iqm: Estimate
    final_iqm: Estimate
    area_improvement: Estimate | None
    """The probability of improving on the baseline; of a higher score, if neither is better."""
    final_improvement: Estimate | None


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` returns. It prints as a short table of the final scores."""

    rows: list[TaskRow]
    overall: list[OverallRow]
    omissions: list[str]
    """A sentence for each run or seed that was found but does not count."""
    notes: list[str]
    """Sentences on what does not match, and on tuning trials that were passed over."""
    seeds: pd.DataFrame
    """The frame of the seeds that count."""
    methods: pd.DataFrame
    """The same `by_method`, in the order of `rows`, with `area`, `is_baseline` and `counterpart`:
    the index of the row that its gains are measured against."""
    baseline: str
    shared_tasks: list[str]
    """The tasks that every method ran: those behind `overall`."""
    better: str | None
    """`higher` or `lower`; None for an environment's own metric, unless the caller said."""
    against: str | None
    """The swept number that a figure shows the scores against."""
    absent: list[str]
    """The methods on tasks that have no score at all, each with the reason."""
    files: list[Path]
    """The marl-eval files that were read."""
    written: Sequence[Path] = ()

    @property
    def metrics(self) -> dict[str, str]:
        """The metric of each task."""
        return {row.task: row.metric for row in self.rows}

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _summary(self) -> Table:
        header = ["task", "method", "metric", "seeds", "steps", "acting", "final", "gain"]
        rows = [
            [
                *(row.task, row.method, metric_text(row.metric), row.seeds_text),
                *(f"{row.env_steps:,}", row.acting),
                *(interval_text(row.final), gain_text(row.final_gain)),
            ]
            for row in self.rows[:_MOST_PRINTED]
        ]
        notes = [*notes_of(self.methods)[:_MOST_PRINTED], *self.notes]
        if self.better == "lower":
            notes.insert(0, "Lower is better.")
        if len(self.rows) > len(rows):
            notes.insert(0, f"These are the first {len(rows)} of the {len(self.rows)} in `rows`.")
        if self.omissions:
            notes.append("Some runs or seeds are left out: see `omissions`.")
        title = f"Final scores [95% interval], and gains over {self.baseline}"
        return Table(title, header, rows, " ".join(notes))


def comparison_of(
    seeds: pd.DataFrame,
    remarks: Remarks,
    baseline: str | None,
    metric: str | None,
    better: str | None,
    against: str | None,
) -> Comparison:
    """Compares the frame of `seeds`. `compare` describes the other arguments."""
    if better not in (None, "higher", "lower"):
        raise UsageError(f"better must be higher or lower, not {better!r}.")
    seeds = with_metric(seeds, _chosen_metric(metric, seeds, remarks))
    methods, absent = _scored(seeds, remarks)
    if better is None and methods["metric"].isin(SCORES).all():
        better = "higher"
    baseline = _chosen_baseline(baseline, methods)
    methods["is_baseline"] = (methods["method"] == baseline) | (methods["name"] == baseline)
    methods["area"] = _areas(methods)
    methods["notes"] = _with_differences(methods)
    rows, points = (
        list(methods.itertuples()),
        methods[methods["is_baseline"]].groupby("task").groups,
    )
    bases = [_counterpart(row, [rows[i] for i in points.get(row.task, ())]) for row in rows]
    methods["counterpart"] = pd.array([base and base.Index for base in bases], "Int64")
    counts = methods.groupby("task", sort=False).size()
    shared = list(counts.index[counts == methods["method"].nunique()])
    counted = seeds[seeds["finals"].astype(bool)].merge(methods[["task", "method"]])
    return Comparison(
        list(map(_task_row, rows, bases)),
        _overall(methods[methods["task"].isin(shared)], better),
        *(remarks.omissions, remarks.notes, counted, methods, baseline, shared, better),
        *(chosen_axis(against, methods), absent, remarks.files),
    )


def _chosen_metric(asked: str | None, seeds: pd.DataFrame, remarks: Remarks) -> str | pd.Series:
    """One metric, or each seed's. By default it is the win rate, where every method has one."""
    wins = by_method(with_metric(seeds, "win_rate"))
    lacking = wins[~wins["complete"]]
    if asked is None:
        mixed = lacking[lacking["task"].isin(wins.loc[wins["complete"], "task"])]
        for task, methods in mixed.groupby("task", sort=False)["method"]:
            remarks.mismatch(
                f"{task} is compared by return, since there is no win rate for {listed(methods)}."
            )
        return seeds["task"].isin(lacking["task"]).map({True: SCORES[0], False: SCORES[1]})
    if asked == "win_rate" and len(tasks := lacking.loc[~lacking["imported"], "task"]):
        raise UsageError(f"{tasks.iloc[0]} has no wins: compare by episode_return.")
    known = dict.fromkeys([*SCORES, *(name for finals in seeds["finals"] for name in finals)])
    if asked not in known and PREFIX + asked not in known:
        raise unknown_name("metric", asked, [name.removeprefix(PREFIX) for name in known])
    return asked if asked in known else PREFIX + asked


def _scored(seeds: pd.DataFrame, remarks: Remarks) -> tuple[pd.DataFrame, list[str]]:
    """The methods that have their task's metric, and a phrase for each of the others."""
    methods = by_method(seeds)
    if not methods["complete"].any():
        raise UsageError(f"No method has {listed(methods['metric'])} for all of its seeds.")
    finite = seeds["finals"].astype(bool).groupby([seeds["task"], seeds["method"]]).any()
    absent = [f"{method} on {task} (every seed went NaN)" for task, method in finite.index[~finite]]
    for x in methods[~methods["complete"]].itertuples():
        lack = "gaps" if x.metric in x.finals else f"only {', '.join(x.finals)}"
        name = f"{x.method} on {x.task}"
        remarks.omit(f"{name} is left out: {x.metric} is compared, and it has {lack}.")
        absent.append(f"{name} (no {metric_text(x.metric)})")
    return methods[methods["complete"]].reset_index(drop=True), absent


def _areas(methods: pd.DataFrame) -> list[list[float]]:
    """Each seed's area, over the steps that all methods ran on the task."""
    steps = methods.groupby("task", sort=False)["steps"].agg(["min", "max"])
    for task, least, most in steps.itertuples():
        if lengths_differ([least, most]):
            warn(
                f"On {task} the runs are {least:,} to {most:,} steps long. "
                "Areas cover the shortest, but final scores come from each run's own end."
            )
    shortest = steps["min"].to_dict()
    return [[curve.area(shortest[x.task]) for curve in x.curve] for x in methods.itertuples()]


def _with_differences(methods: pd.DataFrame) -> list[tuple[str, ...]]:
    """Each row's notes, and one on the settings that differ on its task but are in no name."""
    rows, notes = list(methods.itertuples()), {}
    keys = [key for key in METHOD_KEYS if key not in ("algo", "algo_object", "steps", "acting")]
    for task, places in methods[~methods["imported"]].groupby("task").groups.items():
        own = [rows[place] for place in places]
        unnamed = (key for key in keys if not any(key in x.varied for x in own))
        if names := listed(key for key in unnamed if len({x.config.get(key) for x in own}) > 1):
            notes[task] = (f"The methods' settings differ too, in {names}.",)
    return [x.notes + notes.get(x.task, ()) for x in rows]


def _chosen_baseline(asked: str | None, methods: pd.DataFrame) -> str:
    """A method's full name, or the name that all points of its sweep share."""
    names = dict.fromkeys(methods["name"])
    if asked is None:
        # Where only mappo was swept, its points are compared with the first of them.
        return "mappo" if "mappo" in names and len(names) > 1 else methods["method"].iloc[0]
    if asked in (known := names | dict.fromkeys(methods["method"])):
        return asked
    imported = methods.loc[methods["imported"] & (methods["label"] == asked), "method"].unique()
    if len(imported) > 1:
        raise UsageError(f"The baseline {asked!r} could be {' or '.join(imported)}: name one.")
    if not len(imported):
        raise unknown_name("baseline", asked, known)
    return imported[0]


def _counterpart(row: Row, points: list[Row]) -> Row | None:
    """Of the baseline's `points` on the task, the only one, or else the one that `row` is at."""

    def agrees(point: Row, key: str) -> bool:
        if key == "steps":
            return not lengths_differ([row.steps, point.steps])
        return key in ("algo", "algo_object") or row.config.get(key) == point.config.get(key)

    keys = {key for x in points for key in x.varied if x.varied[key] != points[0].varied.get(key)}
    points = [point for point in points if all(agrees(point, key) for key in keys)]
    return points[0] if len(points) == 1 and not row.is_baseline else None


def _task_row(row: Row, base: Row | None) -> TaskRow:
    return TaskRow(
        *(row.task, row.method, row.metric, row.seeds, row.left_out, row.steps),
        area=statistics.score_interval(row.area, row.metric),
        final=statistics.score_interval(row.final, row.metric),
        area_gain=base and statistics.difference_interval(row.area, base.area),
        final_gain=base and statistics.difference_interval(row.final, base.final),
        acting=row.acting,
    )


def _overall(methods: pd.DataFrame, better: str | None) -> list[OverallRow]:
    """Over the tasks of `methods`, on which each has run."""
    scaled = methods.assign(area=_scaled(methods, "area"), final=_scaled(methods, "final"))
    rows = []
    for method, own in scaled.groupby("method", sort=False):
        bases = scaled.loc[own["counterpart"].dropna()]
        area, final = (_over_tasks(list(own[x]), list(bases[x]), better) for x in ("area", "final"))
        rows.append(OverallRow(method, area[0], final[0], area[1], final[1]))
    return rows


def _scaled(methods: pd.DataFrame, column: str) -> pd.Series:
    """Scales a task from 0 for any method's lowest seed to 1 for the highest, to weigh alike."""
    scores = methods[column].explode().astype(float)
    on_task = scores.groupby(methods.loc[scores.index, "task"])
    low, high = on_task.transform("min", skipna=False), on_task.transform("max", skipna=False)
    scaled = (scores - low) / (high - low).where(high > low, 1)
    is_rate = methods.loc[scores.index, "metric"] == "win_rate"
    return scores.where(is_rate, scaled).groupby(level=0).agg(list)


def _over_tasks(
    own: list[list[float]], bases: list[list[float]], better: str | None
) -> tuple[Estimate, Estimate | None]:
    """The IQM, and the probability of improvement if every task has a baseline."""
    iqm, chance = statistics.interquartile_mean(own), None
    if len(bases) == len(own):
        pair = (bases, own) if better == "lower" else (own, bases)
        chance = statistics.probability_of_improvement(*pair)
    return iqm, chance

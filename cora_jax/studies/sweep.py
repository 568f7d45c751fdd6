"""A sweep whose points need programs of their own: a folder of ordinary run folders."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from cora_envs.errors import UsageError, warn
from cora_jax.config.request import Config
from cora_jax.run.claim import Claim
from cora_jax.run.job import Checked, Job
from cora_jax.run.result import Callback, Run
from cora_jax.store.files import Json
from cora_jax.store.folder import RunFolder
from cora_jax.store.metrics_csv import SWEEP_PREFIX, Columns, joined
from cora_jax.store.studies import (
    SweepRecord,
    SweptRun,
    folder_names,
    read_sweep,
    write_sweep,
)
from cora_jax.studies.grid import Combination, at_point, checked_alike, given_to, point_text

if TYPE_CHECKING:
    from cora_jax.report.tables import Table


class Sweep(Run):
    """Several runs as one. Its `summary` has `runs`, and the `seeds` of all of them."""

    __slots__ = ()

    @classmethod
    def of(cls, folder: RunFolder, entries: list[Json], runs: list[Run], **more: object) -> Self:
        """Each entry has a run's `folder` and its `point`."""
        pairs = list(zip(entries, runs, strict=True))
        seeds = [
            score | {"sweep": entry["point"] | score["sweep"]}
            for entry, run in pairs
            for score in run.summary["seeds"]
        ]
        listed = [entry | {"summary": run.summary} for entry, run in pairs]
        return cls(folder.path, {"runs": listed, "seeds": seeds, **more})

    @property
    def runs(self) -> list[Run]:
        return [Run(self.folder / each["folder"], each["summary"]) for each in self.summary["runs"]]

    @property
    def curves(self) -> Columns:
        """All runs' rows, with a column `sweep_NAME` for each name that is swept."""
        return self._joined([run.curves for run in self.runs])

    @property
    def evaluations(self) -> Columns:
        return self._joined([run.evaluations for run in self.runs])

    def table(self) -> Table:
        from cora_jax.report.tables import score_table

        steps = sorted({run.summary["env_steps"] for run in self.runs})
        length = f"{steps[0]:,}" if len(steps) == 1 else f"{steps[0]:,} to {steps[-1]:,}"
        points = {point_text(each["point"]) for each in self.summary["runs"]}
        summaries = [run.summary for run in self.runs]
        chosen, scores = {each["acting"] for each in summaries}, []
        for run, entry in zip(self.runs, self.summary["runs"], strict=True):
            # Objects of one name differ only in their folders.
            label = (
                entry["point"] if len(points) == len(summaries) else {"run folder": run.folder.name}
            )
            if len(chosen) > 1:
                label = label | {"acting": run.summary["acting"]}
            scores += [score | {"sweep": label | score["sweep"]} for score in run.summary["seeds"]]
        beside = {
            way: [score for each in summaries for score in each["by_acting"][way]]
            for way in summaries[0]["by_acting"]
            if {way} != chosen and all(way in each["by_acting"] for each in summaries)
        }
        return score_table(f"After {length} steps, {' or '.join(sorted(chosen))}", scores, beside)

    def _joined(self, tables: list[Columns]) -> Columns:
        counts = [len(table["seed"]) for table in tables]
        points = [each["point"] for each in self.summary["runs"]]
        return joined(tables) | {
            SWEEP_PREFIX + name: np.repeat([point[name] for point in points], counts)
            for name in points[0]
        }


def train_sweep(
    config: Config, grid: list[Combination], resume: bool, quiet: bool, callback: Callback | None
) -> Sweep:
    """Every run is checked, and gets its folder, before the first one trains."""
    jobs = [at_point(each.point, partial(Job, each.config, quiet)) for each in grid]
    names = folder_names(point_text(each.point, ",") for each in grid)
    record = SweepRecord([SweptRun(name, x.point) for name, x in zip(names, grid, strict=True)])
    claim = Claim.find("sweep", config.out, resume, jobs[0].plan, repr(record))
    if claim.continues:
        there = {run.folder for run in read_sweep(claim.folder).runs}
        if differing := sorted(there ^ set(names)):
            where = "there but not here" if differing[0] in there else "here but not there"
            raise claim.holds_another(f"{differing[0]} is {where}")
    has_begun = [
        not claim.needs_number and job.claim(claim.folder.child(name).path, resume)
        for name, job in zip(names, jobs, strict=True)
    ]
    checked = [] if all(has_begun) else checked_alike(jobs, [each.point for each in grid])
    new = {names[index]: each for index, each in enumerate(checked) if not has_begun[index]}
    with claim.held(partial(_create, record, new)) as folder:
        for name, job in zip(names, jobs, strict=True):
            if name in new:
                job.claim(folder.child(name).path, resume=True)
        return _run_each(folder, record, jobs, callback)


def resume_sweep(
    folder: RunFolder,
    changes: Mapping[str, Any],
    sources: Mapping[str, Any],
    trust_code: bool,
    quiet: bool,
    callback: Callback | None,
) -> Sweep:
    """`changes` and `sources` are the arguments of `resume`."""
    record, steps = read_sweep(folder), changes["steps"]
    swept, jobs, extends = record.runs[0].point, [], True
    if steps is not None and "steps" in swept:
        raise UsageError("This sweep is over steps, so extend each of its runs on its own.")
    for run in record.runs:
        child = folder.child(run.folder)
        if not child.facts.exists():
            raise UsageError(f"{folder.path} lacks its run {run.folder}. {folder.advice_to_repeat}")
        stored = RunFolder.repaired(child.path).read_plan()
        own = {**changes, "steps": max(stored.steps, record.steps) if steps is None else steps}
        given = given_to(vars(stored), sources, swept)
        jobs.append(Job.stored(child.path, own, given, trust_code, quiet))
        extends &= jobs[-1].plan.steps >= stored.steps
    record = replace(record, steps=jobs[0].plan.steps if extends else 0)
    with Claim(folder).held(None if steps is None else partial(write_sweep, record=record)):
        return _run_each(folder, record, jobs, callback)


def _create(record: SweepRecord, new: Mapping[str, Checked], folder: RunFolder) -> None:
    if not folder.kind:
        write_sweep(folder, record)
    notes: dict[str, list[str]] = {}
    for name, checked in new.items():
        with (each := folder.child(name)).locked():
            each.require_unused()
            checked.create(each)
        for note in checked.notes:
            notes.setdefault(note, []).append(name)
    for note, names in notes.items():
        warn(note if len(names) == len(record.runs) else f"{' and '.join(names)}: {note}")


def _run_each(
    folder: RunFolder, record: SweepRecord, jobs: list[Job], callback: Callback | None
) -> Sweep:
    runs = []
    for number, (run, job) in enumerate(zip(record.runs, jobs, strict=True), 1):
        job.display.say(f"Run {number} of {len(jobs)}: {point_text(run.point)}")
        runs.append(job.run(callback))
    return Sweep.of(folder, [asdict(run) for run in record.runs], runs)

"""A sweep whose points need programs of their own: a folder of ordinary run folders."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from cora_envs.errors import UsageError, warn
from cora_jax.config.request import FLAT_TYPES, Config
from cora_jax.run import train as one_run
from cora_jax.run.callback import Callback
from cora_jax.run.planning import plan_run
from cora_jax.run.progress import Display
from cora_jax.run.result import Run
from cora_jax.store.files import FORMAT_VERSION, DamagedFileError, Json, read_json, write_json
from cora_jax.store.folder import RunFolder
from cora_jax.store.metrics_csv import SWEEP_PREFIX, Columns, joined
from cora_jax.studies.grid import Combination, Point, point_text
from cora_jax.studies.parent import Parent, child, folder_names, sources_for, working_in

if TYPE_CHECKING:
    from cora_jax.report.tables import Table

T = TypeVar("T")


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
        points = [point_text(each["point"]) for each in self.summary["runs"]]
        scores = self.summary["seeds"]
        if len(set(points)) < len(points):  # Objects of one name differ only in their folders.
            scores = [
                score | {"sweep": {"folder": run.folder.name} | score["sweep"]}
                for run in self.runs
                for score in run.summary["seeds"]
            ]
        return score_table(f"After {length} steps, greedy", scores)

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
    drafts = [_at(each.point, plan_run, each.config).plan for each in grid]
    names = folder_names(point_text(each.point, ",") for each in grid)
    entries = [{"folder": name, "point": x.point} for name, x in zip(names, grid, strict=True)]
    parent = Parent("sweep", config, drafts[0], repr(entries), resume)
    if parent.is_continued and parent.folder:
        _require_same_points(parent.folder, entries)
    new = {}
    for name, each in zip(names, grid, strict=True):
        earlier = parent.folder and child(parent.folder, name)
        if earlier and earlier.holds_run and parent.may_hold_runs:
            one_run.require_same_run(earlier, each.config)
            continue
        if earlier:
            earlier.require_unused()
        new[name] = _at(each.point, one_run.check, each.config)
    from cora_jax.devices import hosts

    hosts.start_jax()
    folder = parent.made()
    configs = [replace(x.config, out=folder.path / n) for n, x in zip(names, grid, strict=True)]
    with working_in(folder):
        if hosts.is_leader():
            _create(folder, entries, new)
        hosts.gather(0)
        try:
            return _train_each(
                folder,
                entries,
                lambda i: one_run.train(configs[i], resume=True, quiet=quiet, callback=callback),
                quiet,
            )
        except Exception:
            children = [child(folder, name) for name in names]
            if hosts.is_leader() and not any(each.metrics.exists() for each in children):
                folder.sweep.unlink()  # So that a corrected command can use the same folder.
                for run in children:
                    run.abandon()
            raise


def resume_sweep(
    folder: RunFolder,
    changes: Mapping[str, Any],
    sources: Mapping[str, Any],
    trust_code: bool,
    quiet: bool,
    callback: Callback | None,
) -> Sweep:
    """`changes` and `sources` are the arguments of `resume`."""
    record = _read(folder)
    entries, swept = record["runs"], record["runs"][0]["point"]
    if changes["steps"] is not None and "steps" in swept:
        raise UsageError("This sweep is over steps, so extend each of its runs on its own.")
    arguments: list[dict[str, Any]] = []
    extends = changes["steps"] is not None
    for entry in entries:
        stored = RunFolder.repaired(child(folder, entry["folder"]).path).read_plan()
        plan = stored.changed(**changes)
        extends &= plan.steps >= stored.steps
        own = dict(changes)
        if changes["steps"] is None and record.get("steps", 0) > stored.steps:
            own["steps"] = record["steps"]
        own |= sources_for(vars(plan), sources, swept, trust_code)
        arguments.append(own | {"quiet": quiet, "callback": callback})
    from cora_jax.devices import hosts

    with working_in(folder):
        if changes["steps"] is not None and hosts.is_leader():
            # An extension that is interrupted must still reach the runs that it had not begun.
            write_json(folder.sweep, record | {"steps": plan.steps if extends else 0})
        paths = [folder.path / entry["folder"] for entry in entries]
        return _train_each(
            folder, entries, lambda i: one_run.resume(paths[i], **arguments[i]), quiet
        )


def _train_each(
    folder: RunFolder, entries: list[Json], train: Callable[[int], Run], quiet: bool
) -> Sweep:
    from cora_jax.devices import hosts

    display, runs = Display(quiet or not hosts.is_leader()), []
    for index, entry in enumerate(entries):
        display.say(f"Run {index + 1} of {len(entries)}: {point_text(entry['point'])}")
        runs.append(train(index))
    return Sweep.of(folder, entries, runs)


def _create(folder: RunFolder, entries: list[Json], new: Mapping[str, one_run.Checked]) -> None:
    notes: dict[str, list[str]] = {}
    for name, checked in new.items():
        with (each := child(folder, name)).locked():
            checked.create(each)
        for note in checked.notes:
            notes.setdefault(note, []).append(name)
    if not folder.sweep.exists():
        write_json(folder.sweep, {"format_version": FORMAT_VERSION, "runs": entries})
    for note, names in notes.items():
        warn(note if len(names) == len(entries) else f"{' and '.join(names)}: {note}")


def _read(folder: RunFolder) -> Json:
    record = read_json(folder.sweep)
    try:
        record["runs"] = [{"folder": x["folder"], "point": {**x["point"]}} for x in record["runs"]]
        child(folder, record["runs"][0]["folder"])
    except (KeyError, TypeError, IndexError) as error:
        raise DamagedFileError(f"{folder.sweep} is damaged: {error!r}.") from error
    return record


def _require_same_points(folder: RunFolder, entries: list[Json]) -> None:
    old, new = ({each["folder"] for each in x} for x in (_read(folder)["runs"], entries))
    if differing := sorted(old ^ new):
        where = "there but not here" if differing[0] in old else "here but not there"
        raise UsageError(f"{folder.path} holds another sweep: {differing[0]} is {where}.")


def _at(point: Point, function: Callable[[Config], T], config: Config) -> T:
    """Says which point a refusal is of. A mistyped setting is refused as an option of the task."""
    try:
        return function(config)
    except UsageError as error:
        for name in point.keys() - FLAT_TYPES.keys():
            nearest = difflib.get_close_matches(name.lower(), FLAT_TYPES, n=1, cutoff=0.75)
            if nearest and repr(name) in str(error):
                message = f"Unknown name to sweep {name!r}. Did you mean {nearest[0]}? {error}"
                raise UsageError(message) from error
        raise UsageError(f"With {point_text(point)}: {error}") from error

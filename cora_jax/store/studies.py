"""sweep.json, study.json and trials.json: all that a sweep or a study needs to go on."""

import bisect
import math
import re
import shutil
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from cora_jax.store import migrations
from cora_jax.store.files import DamagedFileError, Json, read_record, write_atomically, write_record
from cora_jax.store.folder import Identities, RunFolder

_LONGEST_NAME = 100

Values = dict[str, bool | int | float | str]
Point = dict[str, bool | int | float | str | None]


@dataclass
class SweptRun:
    folder: str
    point: Point
    """Its values of all that is swept and not traced."""


@dataclass
class SweepRecord:
    runs: list[SweptRun]
    steps: int = 0
    """What the last extension asked for. It also reaches the runs that it had not begun."""


@dataclass
class MethodRecord:
    """The fields of a `Search`, as JSON holds them."""

    name: str
    config: Json
    space: Json
    first: Values | None
    trials: int
    batch: int
    identities: Identities = field(default_factory=dict)


@dataclass
class StudyRecord:
    request: Json
    """What was asked, in one spelling, so that the same command is known again."""
    tuning: Json
    methods: list[MethodRecord]


@dataclass
class Trial:
    """It is written down when it is proposed, so that a kill neither loses nor changes it."""

    number: int
    batch: int
    values: Values
    by_seed: list[float | None] = field(default_factory=list)
    """Each tuning seed's score, or None if it has none. It is empty until the trial has run."""
    episode_return: float | None = None
    """The mean return by the same measure, which decides between equal scores."""
    acting: str = "greedy"
    """The way in which its final evaluation played."""

    @property
    def score(self) -> float | None:
        """The mean over the seeds. One seed without a score leaves the trial without one."""
        known = [x for x in self.by_seed if x is not None]
        return sum(known) / len(known) if known and len(known) == len(self.by_seed) else None


@dataclass
class _TrialsRecord:
    trials: list[Trial]


def read_sweep(folder: RunFolder) -> SweepRecord:
    record = read_record(folder.sweep, SweepRecord)
    if not record.runs:
        raise DamagedFileError(f"{folder.sweep} is damaged: it lists no run.")
    return record


def write_sweep(folder: RunFolder, record: SweepRecord) -> None:
    write_record(folder.sweep, record)


def read_study(folder: RunFolder) -> StudyRecord:
    record = read_record(folder.study, StudyRecord)
    for method in record.methods:
        folder.child(method.name)
        if method.first is not None:
            _require_searched(folder.study, method.first, method.space)
        method.config = migrations.upgraded_study_config(method.config)
        method.identities = migrations.comparable(method.identities)
    return record


def write_study(folder: RunFolder, record: StudyRecord) -> None:
    write_record(folder.study, record)


def batch_folder(study: RunFolder, method: str, batch: int) -> RunFolder:
    """It has the trials' metrics.csv, and their checkpoints until they are scored."""
    return RunFolder(study.trials / method / f"batch-{batch}")


def read_trials(study: RunFolder, method: str, searched: Collection[str]) -> list[Trial]:
    """A trial has a value for each name that is `searched`, and can set nothing else."""
    path = _trials_file(study, method)
    trials = read_record(path, _TrialsRecord).trials if path.exists() else []
    for trial in trials:
        _require_searched(path, trial.values, searched)
    return trials


def _require_searched(path: Path, values: Values, searched: Collection[str]) -> None:
    if odd := sorted(values.keys() ^ set(searched)):
        raise DamagedFileError(f"{path} is damaged: a trial and the space differ in {odd[0]!r}.")


def write_trials(study: RunFolder, method: str, trials: list[Trial], minimize: bool) -> None:
    """trials.json is the record, and trials.csv is for reading."""
    import pandas as pd

    path = _trials_file(study, method)
    path.parent.mkdir(parents=True, exist_ok=True)
    if table := rows(trials, minimize):
        text = pd.DataFrame(table).to_csv(index=False, lineterminator="\n")
        write_atomically(path.with_suffix(".csv"), text)
    write_record(path, _TrialsRecord(trials))


def _trials_file(study: RunFolder, method: str) -> Path:
    return study.trials / method / "trials.json"


def ranks(trials: list[Trial], minimize: bool) -> list[int]:
    """1 is the best. Equals share a rank, and the trials without a score come last."""

    def badness(trial: Trial) -> tuple[float, float]:
        if trial.score is None:
            return math.inf, math.inf
        tie = math.inf if trial.episode_return is None else -trial.episode_return
        return trial.score if minimize else -trial.score, tie

    keys = [badness(trial) for trial in trials]
    ordered = sorted(keys)
    return [1 + bisect.bisect_left(ordered, key) for key in keys]


def best(trials: list[Trial], minimize: bool) -> Trial | None:
    """The earliest of the best, unless no trial has a score."""
    scored = [trial for trial in trials if trial.score is not None]
    return scored[ranks(scored, minimize).index(1)] if scored else None


def rows(trials: list[Trial], minimize: bool) -> list[Json]:
    done = [trial for trial in trials if trial.by_seed]
    return [
        {"trial": x.number, "batch": x.batch, "rank": rank, "score": x.score, "acting": x.acting}
        | x.values
        for x, rank in zip(done, ranks(done, minimize), strict=True)
    ]


def folder_names(texts: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """A name for each text that needs no quotes in a shell, and differs on any file system."""
    names: list[str] = []
    used = {name.lower() for name in taken}
    for text in texts:
        name = stem = re.sub(r"[^\w.,=+-]+", "_", text, flags=re.ASCII)[:_LONGEST_NAME].strip("._")
        number = 1
        while not name or name.lower() in used:
            name = f"{stem}_{(number := number + 1)}"
        names.append(name)
        used.add(name.lower())
    return names


def method_folders(names: Iterable[str]) -> list[str]:
    """The names of a study's folders for its methods, which keep clear of its own files."""
    own = RunFolder(Path())
    return folder_names(names, [own.trials.name, own.study.name])


def abandon_if_untrained(folder: RunFolder) -> None:
    """Take back a new run, sweep or study, so that a corrected command can use its folder."""
    runs = [folder]
    if folder.kind == "sweep":
        runs = [folder.child(run.folder) for run in read_sweep(folder).runs]
    elif folder.kind == "study":
        runs = [RunFolder(batch) for batch in folder.trials.glob("*/*/")]
    if any(run.metrics.exists() for run in runs):
        return
    if folder.kind == "study":
        shutil.rmtree(folder.trials, ignore_errors=True)
    for run in (folder, *runs):
        for record in (run.config, run.facts, run.sweep, run.study):
            record.unlink(missing_ok=True)

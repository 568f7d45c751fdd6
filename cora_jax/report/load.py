"""Finding run folders, studies and marl-eval files, and loading the seeds that count."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from cora_envs.errors import UsageError
from cora_jax.report.frame import Remarks, Seed, frame_of, method_keys, seed_of
from cora_jax.report.imported import imported_seeds
from cora_jax.report.marl_eval import ImportedRun, holds_results, read_runs
from cora_jax.report.tables import listed
from cora_jax.store.folder import RunFolder
from cora_jax.store.summary import read_members

_TRIALS = (
    "Methods marked (tuning) are trials on tuning seeds. The best of them is flattered by having "
    "been picked, so report a winner on fresh seeds."
)


def load_seeds(
    paths: Iterable[Path | str],
    remarks: Remarks | None = None,
    same_task: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """The frame of the finished runs and the marl-eval files in or under `paths`.

    Each run or seed that does not count gets a warning, which is also added to the `remarks`.
    """
    remarks, given = remarks or Remarks(), [Path(path).expanduser() for path in paths]
    folders, files = _found(given, remarks)
    ours = [seed for folder in folders for seed in _seeds_in(folder, remarks)]
    if ours:
        ours = _tuned_apart(_pooled(_objects_apart(ours), remarks))
    runs = [run for file in files for run in _runs_in(file, file in given, remarks)]
    seeds = ours + imported_seeds(runs, [x for x in ours if x.finals], same_task or {}, remarks)
    if not any(seed.finals for seed in seeds):
        raise UsageError(f"No finished run with a finite seed in {', '.join(map(str, given))}.")
    frame = frame_of(seeds)
    for x in frame[~frame["finals"].astype(bool)].itertuples():
        remarks.omit(f"Seed {x.seed} of {x.method} on {x.task} went NaN, and is left out.")
    remarks.files += [file.resolve() for file in files]
    return frame


def _found(paths: Sequence[Path], remarks: Remarks) -> tuple[list[RunFolder], list[Path]]:
    """Each run folder and file once. A study's trials count only if a path leads into them."""
    files = {path.resolve(): path for path in paths if path.is_file()}
    folders: dict[Path, RunFolder] = {}
    passed_over: dict[Path, Path] = {}
    for path in (path for path in paths if not path.is_file()):
        runs, results, trials = _search(path)
        folders |= {run.path.resolve(): run for run in runs}
        files |= {file.resolve(): file for file in results if file.resolve() not in files}
        passed_over |= {each.resolve(): each for each in trials}
    used = set(map(_trials_around, folders))
    if unused := [trials for path, trials in passed_over.items() if path not in used]:
        remarks.notes.append(
            f"The trials in {listed(map(str, unused))} are left out, since they ran on tuning "
            "seeds. Only the tuned winners count, on fresh seeds."
        )
    for tried in (each for folder in unused for each in sorted(folder.glob("*/"))):
        if not RunFolder.is_marked((study := tried.parent.parent) / tried.name):
            remarks.omit(f"{tried.name} has trials in {study} but no winner, and is left out.")
    return list(folders.values()), list(files.values())


def _search(root: Path) -> tuple[list[RunFolder], list[Path], list[Path]]:
    """The runs, the marl-eval files and the folders of trials under `root`, in order."""
    if not root.is_dir():
        raise UsageError(f"{root} is not a folder or a file.")
    runs, files, trials = [], [], []
    for name, children, names in os.walk(root):
        folder = RunFolder(Path(name))
        children.sort()
        if folder.trials.name in children and folder.study.is_file():
            children.remove(folder.trials.name)
            trials.append(folder.trials)
        if RunFolder.is_marked(folder.path):
            runs.append(folder)
        files += [file for each in sorted(names) if holds_results(file := folder.path / each)]
    if trials and not runs and not files:
        raise UsageError(
            f"{trials[0].parent} has only tuning trials so far. `cora resume` finishes the "
            "study, and trains its winners."
        )
    if not runs and not files:
        raise UsageError(f"There is no run folder in {root}, and no marl-eval file.")
    return runs, files, trials


def _trials_around(path: Path) -> Path | None:
    """The study's folder of trials that the resolved `path` lies in, if any."""
    above = map(RunFolder, path.parents)
    return next((x.trials for x in above if x.study.is_file() and x.trials in path.parents), None)


def _seeds_in(folder: RunFolder, remarks: Remarks) -> list[Seed]:
    if not folder.summary.exists():
        remarks.omit(
            f"{folder.path} has not finished, and is left out. `cora resume` continues it."
        )
        return []
    seeds, path = list(map(seed_of, read_members(folder))), folder.path.resolve()
    if _trials_around(path):
        # Under a name of their own, tuning seeds can never be pooled with reported ones.
        return [seed._replace(mark="tuning", notes=(_TRIALS,)) for seed in seeds]
    is_winner = RunFolder(path.parent).study.is_file()
    return [seed._replace(mark="tuned") for seed in seeds] if is_winner else seeds


def _runs_in(file: Path, is_named: bool, remarks: Remarks) -> list[ImportedRun]:
    try:
        return read_runs(file)
    except UsageError as error:
        if is_named:
            raise
        remarks.omit(f"{error} It is left out.")
        return []


def _objects_apart(seeds: list[Seed]) -> list[Seed]:
    """Where different Python objects share a task's name, adds each one's digest to it."""
    tasks = [task for task, _ in {(x.task, x.config["env_object"]) for x in seeds}]
    return [
        x._replace(task=f"{x.task} {x.config['env_object']}") if tasks.count(x.task) > 1 else x
        for x in seeds
    ]


def _pooled(seeds: list[Seed], remarks: Remarks) -> list[Seed]:
    """Runs that differ only in their seeds are one, in which a seed counts once."""
    keys, frame = method_keys(seeds), pd.DataFrame(seeds)
    pools = pd.Series((x.task, x.label, x.notes, *map(x.config.get, keys)) for x in seeds)
    frame["pool"] = pools.factorize()[0]
    repeated = frame.duplicated(["pool", "seed"])
    for (_, task, label), again in frame[repeated].groupby(["pool", "task", "label"])["seed"]:
        remarks.omit(
            f"{label} on {task} ran seeds {sorted(set(again))} more than once; "
            "only the first run of each counts."
        )
    # More seeds with a winner's settings are tuned too.
    marks = frame.groupby("pool")["mark"].transform("max")
    return [seeds[i]._replace(mark=mark) for i, mark in marks[~repeated].items()]


def _tuned_apart(seeds: list[Seed]) -> list[Seed]:
    """Gives a study's winners their note. They keep their mark only beside an untuned run."""
    untuned = {(x.task, x.label) for x in seeds if not x.mark}
    tuned = dict.fromkeys((x.task, x.label) for x in seeds if x.mark == "tuned")
    marked = {label for _, label in untuned & tuned.keys()}

    def noted(seed: Seed) -> Seed:
        names = (f"{x} (tuned)" if x in marked else x for task, x in tuned if task == seed.task)
        note = (
            f"Tuned on {seed.task} with other seeds than these: {listed(names)}. "
            "The tuning trials are not counted."
        )
        return seed._replace(mark=seed.mark if seed.label in marked else "", notes=(note,))

    return [noted(seed) if seed.mark == "tuned" else seed for seed in seeds]

"""Finding run folders, studies and marl-eval files, and loading the seeds that count."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from cora_envs.errors import UsageError
from cora_jax.report.frame import Remarks, Seed, frame_of, method_keys, seed_of
from cora_jax.report.imported import imported_seeds
from cora_jax.report.marl_eval import ImportedRun, holds_results, read_runs
from cora_jax.report.tables import listed
from cora_jax.store.folder import Facts, RunFolder
from cora_jax.store.summary import read_members

_TRIALS = (
    "Methods marked (tuning) are trials on tuning seeds. The best of them is flattered by having "
    "been picked, so report a winner on fresh seeds."
)


def load_seeds(
    paths: Iterable[Path | str],
    remarks: Remarks | None = None,
    acting: str | None = None,
    same_task: Mapping[str, str] | None = None,
    win_rates: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """The frame of the finished runs and the marl-eval files in or under `paths`.

    Each run or seed that does not count gets a warning, which is also added to the `remarks`.
    """
    remarks, given = remarks or Remarks(), [Path(path).expanduser() for path in paths]
    folders, files = _found(given, remarks)
    ours = [seed for folder in folders for seed in _seeds_in(folder, acting, remarks)]
    if ours:
        ours = _tuned_apart(_pooled(_tasks_apart(ours), remarks))
    runs = [run for file in files for run in _runs_in(file, file in given, remarks)]
    finite = [seed for seed in ours if seed.finals]
    seeds = ours + imported_seeds(runs, finite, same_task or {}, win_rates or {}, remarks)
    if not any(seed.finals for seed in seeds):
        raise UsageError(f"No finished run with a finite seed in {', '.join(map(str, given))}.")
    frame = frame_of(seeds)
    for x in frame[~frame["finals"].astype(bool)].itertuples():
        remarks.omit(f"Seed {x.seed} of {x.method} on {x.task} went NaN, and is left out.")
    for task, rules in frame[frame["rules"] != ""].groupby("task", sort=False)["rules"]:
        if rules.nunique() > 1:
            remarks.mismatch(f"{task} ran under {listed(rules)}, between which it may differ.")
    remarks.files += [file.resolve() for file in files]
    return frame


def _found(paths: Sequence[Path], remarks: Remarks) -> tuple[list[RunFolder], list[Path]]:
    """Each run folder and file once. A study's trials count only if a path leads into them."""
    files = {path.resolve(): path for path in paths if path.is_file()}
    folders: dict[Path, RunFolder] = {}
    passed_over: dict[Path, Path] = {}
    for path in (path for path in paths if not path.is_file()):
        runs, results, trials = _search(path, remarks)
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


def _search(root: Path, remarks: Remarks) -> tuple[list[RunFolder], list[Path], list[Path]]:
    """The runs, the marl-eval files and the folders of trials under `root`, in order."""
    if not root.is_dir():
        raise UsageError(f"{root} is not a folder or a file.")
    runs, files, trials, seen = [], [], [], set(root.resolve().parents)

    def unreadable(error: OSError) -> None:
        remarks.omit(f"Cannot read {error.filename}: {error.strerror}. It is left out.")

    for name, children, names in os.walk(root, onerror=unreadable, followlinks=True):
        folder = RunFolder(Path(name))
        seen.add(folder.path.resolve())  # A link may lead back.
        children[:] = sorted(x for x in children if (folder.path / x).resolve() not in seen)
        if folder.trials.name in children and folder.study.is_file():
            children.remove(folder.trials.name)
            trials.append(folder.trials)
        if RunFolder.is_marked(folder.path):
            runs.append(folder)
        elif folder.metrics.exists() and (folder.summary.exists() or folder.facts.exists()):
            remarks.omit(f"{folder.path} has no {folder.config.name}, and is left out.")
        is_in_run = bool(runs) and folder.path.is_relative_to(runs[-1].path)
        for file in (folder.path / each for each in sorted(names)):
            if is_in_run and not (file.suffix == ".json" and file.exists() and file.stat().st_size):
                continue  # Trackers leave empty files and dead links there.
            if file.suffix.lower() == ".json" and holds_results(file):
                files.append(file)
            elif ".json." in file.name.lower() and not file.name.startswith("."):
                remarks.omit(f"{file} is left out, since its name does not end in .json.")
            elif not file.exists():
                remarks.omit(f"{file} is a link to nothing, and is left out.")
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


def _seeds_in(folder: RunFolder, acting: str | None, remarks: Remarks) -> list[Seed]:
    if not folder.summary.exists():
        remarks.omit(
            f"{folder.path} has not finished, and is left out. `cora resume` continues it."
        )
        return []
    members, path = read_members(folder), folder.path.resolve()
    if acting and acting not in members[0].finals:
        remarks.omit(
            f"{folder.path} has no {acting} scores, and is left out. "
            f"`cora eval --{acting}` plays it that way."
        )
        return []
    seeds = [seed_of(member, acting) for member in members]
    if folder.facts.exists():
        seeds = _with_rules(seeds, folder.read_facts())
    if _trials_around(path):
        # Under a name of their own, tuning seeds can never be pooled with reported ones.
        return [seed._replace(mark="tuning", notes=(_TRIALS,)) for seed in seeds]
    is_winner = RunFolder(path.parent).study.is_file()
    return [seed._replace(mark="tuned") for seed in seeds] if is_winner else seeds


def _with_rules(seeds: list[Seed], facts: Facts) -> list[Seed]:
    """One name may stand for an environment that has changed between two runs."""
    versions = {"cora-jax": facts.release, **facts.versions}
    rules = " with ".join(f"{name} {version}" for name, version in versions.items())
    agents, steps = len(facts.spec.get("obs_sizes", ())), facts.spec.get("max_steps")
    shape = {"env_object": seeds[0].config["env_object"] or f"{agents}-agent {steps}-step"}
    return [seed._replace(rules=rules, config={**seed.config, **shape}) for seed in seeds]


def _runs_in(file: Path, is_named: bool, remarks: Remarks) -> list[ImportedRun]:
    try:
        return read_runs(file)
    except UsageError as error:
        if is_named:
            raise
        remarks.omit(f"{error} It is left out.")
        return []


def _tasks_apart(seeds: list[Seed]) -> list[Seed]:
    """Where different environments share a task's name, adds what tells them apart to it."""
    kinds = {(x.task, x.config["env_object"]) for x in seeds if x.config["env_object"]}
    counts = Counter(task for task, _ in kinds)
    return [
        x._replace(task=f"{x.task} {x.config['env_object'] or '(unknown)'}")
        if counts[x.task] > 1
        else x
        for x in seeds
    ]


def _pooled(seeds: list[Seed], remarks: Remarks) -> list[Seed]:
    """Runs that differ only in their seeds are one, in which a seed counts once."""
    keys, frame = [key for key in method_keys(seeds) if key != "acting"], pd.DataFrame(seeds)
    pools = pd.Series((x.task, x.label, x.notes, *map(x.config.get, keys)) for x in seeds)
    frame["pool"] = pools.factorize()[0]
    # Runs that each chose their better way are alike. One that was told its way is like only
    # those that were scored in the same.
    frame["asked"] = [seed.config.get("acting") or "better" for seed in seeds]
    is_mixed = (frame.groupby("pool")[["acting", "asked"]].transform("nunique") > 1).all(axis=1)
    frame["asked"] = frame["asked"].where(is_mixed, "better")
    frame["pool"] = frame.groupby(["pool", "asked"], sort=False).ngroup()
    repeated = frame.duplicated(["pool", "seed"])
    for (_, task, label), again in frame[repeated].groupby(["pool", "task", "label"])["seed"]:
        remarks.omit(
            f"{label} on {task} ran seeds {sorted(set(again))} more than once; "
            "only the first run of each counts."
        )
    # More seeds with a winner's settings are tuned too.
    frame["mark"] = frame.groupby("pool")["mark"].transform("max")
    return [
        seeds[i]._replace(mark=mark, config={**seeds[i].config, "acting": asked})
        for i, mark, asked in frame.loc[~repeated, ["mark", "asked"]].itertuples()
    ]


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

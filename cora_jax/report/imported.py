"""Other programs' runs as seeds beside ours, with all that differs between them said."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from cora_envs.errors import unknown_name
from cora_jax.report.frame import Remarks, Seed, lengths_differ
from cora_jax.report.marl_eval import ImportedRun, Writer
from cora_jax.report.tables import listed
from cora_jax.store.metrics_csv import SCORES

_LAST_EVALUATION = "Methods marked ({}) are scored by their last evaluation"
_MEANINGS = {
    Writer.MAVA: f"{_LAST_EVALUATION}, whose actions Mava samples by default.",
    Writer.CORA: "Methods marked ({}) come from the marl-eval file of an earlier comparison, and "
    "their final score is its absolute metric.",
}
_BY_NAME = "Imported tasks are matched by name, since their files record no options."
_OLDER_SMAX = "SMAX's rules changed in JaxMARL 0.2.0, which ours follow; the files may be older."
_PREFIXES = {
    "smax": "smax/",
    "smac": "smac/",
    "robotwarehouse": "jumanji/rware-",
    "levelbasedforaging": "jumanji/lbf-",
}
"""By the environment's name in lower case: what goes before the task's name to make ours."""
_BENCHMARL_VMAS = {
    **dict.fromkeys(("ball_passage", "ball_trajectory", "buzz_wire", "flocking", "give_way"), ""),
    **dict.fromkeys(("joint_passage", "joint_passage_size", "multi_give_way", "transport"), ""),
    **dict.fromkeys(("reverse_transport", "simple_reference", "simple_speaker_listener"), ""),
    "simple_spread": "",
    "balance": " n_agents=4",
    "navigation": " n_agents=3 shared_rew=false",
}
"""The options in which BenchMARL's default config of a scenario differs from VMAS's own."""
_DIFFERENCES = {
    "mabrax": "our MaBrax agents have other joints and observations than JaxMARL's",
    "maconnector": "Connector's boards and rewards differ between releases",
    "vectorconnector": "Connector's boards and rewards differ between releases",
    "mpe": "the team's reward and the episodes' length differ between libraries",
    "pettingzoo": "BenchMARL sets options of its own",
    "vmas": "BenchMARL sets options of its own",
    "smacv2": "StarCraft II is not SMAX",
}

Match = tuple[str, str]
"""The task that an imported run belongs to, and any caveat that a reader must know."""


def imported_seeds(
    runs: list[ImportedRun], ours: list[Seed], same_task: Mapping[str, str], remarks: Remarks
) -> list[Seed]:
    """A seed for each of the `runs` that counts. `ours` are the finite seeds of our own runs."""
    our_tasks = list(dict.fromkeys(seed.task for seed in ours))
    groups, seeds = defaultdict(list), []
    for run, (task, caveat) in zip(runs, _matches(runs, our_tasks, same_task), strict=True):
        groups[task, run.method, run.writer].append((run, caveat))
    for (task, method, writer), group in groups.items():
        kept = _distinct(_complete([run for run, _ in group], remarks), remarks)
        if writer is Writer.CORA and any(_repeats(x, task, seed) for x in kept for seed in ours):
            remarks.omit(f"{method} on {task} in {kept[0].file} repeats our runs: left out.")
            continue
        notes = [_MEANINGS.get(writer, f"{_LAST_EVALUATION}.").format(writer)]
        if task in our_tasks and writer is not Writer.CORA:
            notes.append(_BY_NAME)
        notes += dict.fromkeys(caveat for _, caveat in group if caveat and ours)
        seeds += [_seed(run, task, place, tuple(notes)) for place, run in enumerate(kept)]
    theirs = dict.fromkeys(seed.task for seed in seeds)
    if ours and (only_theirs := [task for task in theirs if task not in our_tasks]):
        remarks.mismatch(
            f"Only imported methods ran on {listed(only_theirs)}. If one is a task of ours, "
            "`--same-task THEIRS OURS` says so."
        )
    if theirs and (only_ours := [task for task in our_tasks if task not in theirs]):
        remarks.mismatch(f"The imported files have no results on {listed(only_ours)}.")
    return seeds


def _matches(runs: list[ImportedRun], ours: list[str], same_task: Mapping[str, str]) -> list[Match]:
    """Each run's task. `same_task` may name theirs as the file does, or as we show it."""
    matches = [_match(run, ours) for run in runs]
    names = [(f"{x.environment}/{x.task}", t) for x, (t, _) in zip(runs, matches, strict=True)]
    tasks = dict.fromkeys([*ours, *(task for task, _ in matches)])
    for theirs, task in same_task.items():
        chosen = [i for i, pair in enumerate(names) if theirs.lower() in map(str.lower, pair)]
        if not chosen:
            raise unknown_name("imported task", theirs, dict.fromkeys(name for name, _ in names))
        if task not in tasks:
            raise unknown_name("task", task, tasks)
        for i in chosen:
            matches[i] = task, f"{names[i][0]} is taken to be {task}, as was asked."
    return matches


def _match(run: ImportedRun, ours: list[str]) -> Match:
    """Our name for the run's task. Where that is not safe, a name that none of ours can have."""
    environment, task = run.environment.lower(), run.task.lower()
    if run.writer is Writer.CORA:
        # Our export drops the family from a task's name, and may number the family.
        family, _, number = run.environment.rpartition("_")
        family = family if number.isdecimal() else run.environment
        return run.task if f"{run.task} ".startswith(f"{family} ") else f"{family}/{run.task}", ""
    if environment in _PREFIXES:
        return _PREFIXES[environment] + task, _OLDER_SMAX if environment == "smax" else ""
    if run.writer is Writer.BENCHMARL and environment == "vmas" and task in _BENCHMARL_VMAS:
        return f"vmas/{task}{_BENCHMARL_VMAS[task]}", ""
    apart = f"{run.environment}/{run.task} ({run.writer})"
    if environment in _DIFFERENCES:
        return apart, f"{apart} is not taken for ours: {_DIFFERENCES[environment]}."
    spellings = f"{environment}/{task}", task if environment == task else None
    same = (name for name in ours if run.writer is Writer.OTHER and name.lower() in spellings)
    return next(same, apart), ""


def _complete(runs: list[ImportedRun], remarks: Remarks) -> list[ImportedRun]:
    """Without the runs that stopped early, whose last evaluation is no final score."""
    longest, complete = max(run.steps for run in runs), []
    for run in runs:
        if not run.curves:
            remarks.omit(f"{run} has no evaluation, and is left out.")
        elif lengths_differ([run.steps, longest]):
            remarks.omit(
                f"{run} ends at {run.steps:,.0f} steps where others reach {longest:,.0f}, and is "
                "left out."
            )
        else:
            complete.append(run)
    return complete


def _distinct(runs: list[ImportedRun], remarks: Remarks) -> list[ImportedRun]:
    """Each seed once. Merged files repeat the single ones, perhaps under other numbers."""
    kept: list[ImportedRun] = []
    for run in runs:
        if any(_is_copy(run, other) for other in kept):
            continue
        # `run_1` is only a place in its file, but `seed_1` is a seed.
        if not run.name.lower().startswith("run") and run.name in (other.name for other in kept):
            remarks.omit(f"{run} repeats a seed; only the first run of each counts.")
        else:
            kept.append(run)
    return kept


def _is_copy(run: ImportedRun, other: ImportedRun) -> bool:
    if run.file == other.file or run.curves.keys() != other.curves.keys():
        return False
    pairs = [(curve.values, other.curves[name].values) for name, curve in run.curves.items()]
    # Two seeds that never score have equal curves too.
    is_telling = run.name == other.name or any(len(np.unique(a)) > 2 for a, _ in pairs)
    return is_telling and all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def _repeats(run: ImportedRun, task: str, ours: Seed) -> bool:
    """Whether this run of an export of ours was made from that seed."""
    return (
        run.finals["episode_return"] == ours.finals["episode_return"]
        and task.replace(";", ",") == ours.task.replace(";", ",")
        and run.method.startswith(ours.label.replace(",", ";"))
    )


def _seed(run: ImportedRun, task: str, place: int, notes: tuple[str, ...]) -> Seed:
    digits = run.name.rpartition("_")[2]
    finals = {name: score for name, score in run.finals.items() if math.isfinite(score)}
    went_nan = any(name in run.finals and name not in finals for name in SCORES)
    number = int(digits) if digits.isdecimal() else place
    logs = {} if went_nan else finals, run.curves, {} if run.writer is Writer.CORA else run.curves
    return Seed(task, run.method, number, *logs, imported=True, mark=run.writer.value, notes=notes)

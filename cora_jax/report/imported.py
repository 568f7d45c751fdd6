"""Other programs' runs as seeds beside ours, with all that differs between them said."""

import math
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from enum import StrEnum

import numpy as np

from cora_envs.errors import UsageError, unknown_name
from cora_envs.metrics import PREFIX
from cora_jax.report.frame import Remarks, Seed, lengths_differ, printable
from cora_jax.report.marl_eval import ImportedRun
from cora_jax.report.tables import listed
from cora_jax.store.metrics_csv import SCORES


class Writer(StrEnum):
    """The program that wrote a run, as far as its shape shows."""

    MAVA = "Mava"
    BENCHMARL = "BenchMARL"
    CORA = "exported"
    OTHER = "imported"


_RETURNS = ("mean_episode_return", "return", "episode_return", "mean_return")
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

Method = tuple[str, Writer]
Match = tuple[str, str]
"""The task that an imported run belongs to, and any caveat that a reader must know."""


def imported_seeds(
    runs: list[ImportedRun],
    ours: list[Seed],
    same_task: Mapping[str, str],
    win_rates: Mapping[str, str],
    remarks: Remarks,
) -> list[Seed]:
    """A seed for each of the `runs` that counts. `ours` are the finite seeds of our own runs.

    Writers, units and names are settled over all runs of a method, however they are filed.
    """
    our_tasks, writers = list(dict.fromkeys(seed.task for seed in ours)), _writers(runs)
    matches = _matches(runs, writers, our_tasks, same_task)
    methods, groups, seeds = defaultdict(list), defaultdict(list), []
    for run, writer, (task, caveat) in zip(runs, writers, matches, strict=True):
        methods[run.method, writer].append(run)
        groups[task, run.method, writer].append((run, caveat))
    in_percent = _in_percent(methods, win_rates)
    names = {key: _our_names(own) for key, own in methods.items()}
    for (task, method, writer), group in groups.items():
        terms = names[method, writer], (method, writer) in in_percent
        kept = _distinct(_complete([_in_our_terms(x, *terms) for x, _ in group], remarks), remarks)
        if writer is Writer.CORA and any(_repeats(x, task, seed) for x in kept for seed in ours):
            remarks.omit(f"{method} on {task} in {kept[0].file} repeats our runs: left out.")
            continue
        notes = [_MEANINGS.get(writer, f"{_LAST_EVALUATION}.").format(writer)]
        if writer is not Writer.MAVA and (method, writer) in in_percent:
            notes.append(f"The win rates of {method} ({writer}) are read as percent.")
        if task in our_tasks and writer is not Writer.CORA:
            notes.append(_BY_NAME)
        notes += dict.fromkeys(caveat for _, caveat in group if caveat and ours)
        seeds += [_seed(run, writer, task, place, tuple(notes)) for place, run in enumerate(kept)]
    theirs = dict.fromkeys(seed.task for seed in seeds)
    if ours and (only_theirs := [task for task in theirs if task not in our_tasks]):
        remarks.mismatch(
            f"Only imported methods ran on {listed(only_theirs)}. If one is a task of ours, "
            "`--same-task THEIRS OURS` says so."
        )
    if theirs and (only_ours := [task for task in our_tasks if task not in theirs]):
        remarks.mismatch(f"The imported files have no results on {listed(only_ours)}.")
    return seeds


def _writers(runs: list[ImportedRun]) -> list[Writer]:
    """Each run's writer. A method's runs that log the same names have the same one."""
    lookalikes = {(run.method, run.logged) for run in runs if not _has_groups(run)}

    def writer(run: ImportedRun) -> Writer:
        if run.is_exported:
            return Writer.CORA
        if "mean_episode_return" in run.logged:
            return Writer.MAVA
        return Writer.OTHER if (run.method, run.logged) in lookalikes else Writer.BENCHMARL

    # A run that was killed before it logged a return shows no writer of its own.
    shown = {(x.task, x.method): x for x in runs if x.logged.intersection(_RETURNS)}
    return [
        writer(x if x.logged.intersection(_RETURNS) else shown.get((x.task, x.method), x))
        for x in runs
    ]


def _has_groups(run: ImportedRun) -> bool:
    """BenchMARL's `return` is the mean of those that it logs for each group of agents."""
    names = [name for name in run.logged if name.endswith("_return") and name not in _RETURNS]
    if not names or not {"return", *names} <= run.curves.keys():
        return bool(names) and not run.curves
    groups = np.mean([run.curves[name].values for name in names], axis=0)
    return np.allclose(run.curves["return"].values, groups, 1e-3, 1e-3, equal_nan=True)


def _in_percent(methods: dict[Method, list[ImportedRun]], said: Mapping[str, str]) -> set[Method]:
    """The methods with a win rate above 1, those that Mava ran, and those that the user names."""
    highest, known = {}, set()
    for key, runs in methods.items():
        rates = (run.curves["win_rate"].known().values for run in runs if "win_rate" in run.curves)
        highest[key] = np.concatenate([[0], *rates]).max()
        # Other programs borrow Mava's name for the return, but rarely this one too.
        is_mava = key[1] is Writer.MAVA and any("steps_per_second" in run.logged for run in runs)
        if highest[key] > 1 + 1e-6 or is_mava:
            known.add(key)
    for name, unit in said.items():
        if unit not in ("percent", "shares"):
            raise unknown_name("unit of win rates", unit, ("percent", "shares"))
        if not (named := [key for key in methods if key[0] == name]):
            raise unknown_name("imported method", name, (method for method, _ in methods))
        if unit == "shares" and all(key in known for key in named):
            raise UsageError(f"The win rates of {name} are Mava's or above 1, so are no shares.")
    # A method that hardly wins has no rate above 1 in percent either.
    peers = {x: run.method for key in known for run in methods[key] for x in (run.file, run.logged)}
    for (name, writer), runs in methods.items():
        if (name, writer) in known or not highest[name, writer] or writer is Writer.CORA:
            continue
        peer = next((peers[x] for run in runs for x in (run.file, run.logged) if x in peers), None)
        if name not in said and (peer or writer is Writer.MAVA):
            raise UsageError(
                f"The win rates of {name} may be shares or percent: none is above 1, but they are "
                f"written like those of {peer or 'Mava'}, which are in percent. Say which, with "
                f"`--win-rates {shlex.quote(name)} shares` or `percent`."
            )
    return known | {key for key in methods if said.get(key[0]) == "percent"}


def _our_names(runs: list[ImportedRun]) -> dict[str, str]:
    """Our name for each metric of a method. Of several returns, the most widespread counts."""
    counts = Counter(name for run in runs for name in run.logged | run.finals.keys())
    names = {name: PREFIX + name for name in counts}
    names |= {x: x for x in names if x.startswith(PREFIX) and x not in names.values()}
    first = max(_RETURNS, key=lambda name: counts[name])
    beside = {name for run in runs if first in run.logged for name in run.logged} - {first}
    returns = {name: "episode_return" for name in _RETURNS if name not in beside}
    return names | returns | {"win_rate": "win_rate"}


def _in_our_terms(run: ImportedRun, names: dict[str, str], is_percent: bool) -> ImportedRun:
    curves = {names[name]: curve for name, curve in run.curves.items()}
    finals = {names[name]: score for name, score in run.finals.items()}
    if is_percent and "win_rate" in curves.keys() & finals:
        curves["win_rate"] = replace(curves["win_rate"], values=curves["win_rate"].values / 100)
        finals["win_rate"] /= 100
    return run._replace(curves=curves, finals=finals)


def _matches(
    runs: list[ImportedRun], writers: list[Writer], ours: list[str], same_task: Mapping[str, str]
) -> list[Match]:
    """Each run's task. `same_task` may name theirs as the file does, or as we show it."""
    matches = [_match(run, writer, ours) for run, writer in zip(runs, writers, strict=True)]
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


def _match(run: ImportedRun, writer: Writer, ours: list[str]) -> Match:
    """Our name for the run's task. Where that is not safe, a name that none of ours can have."""
    environment, task = run.environment.lower(), run.task.lower()
    if writer is Writer.CORA:
        # Our export drops the family from a task's name, and may number the family.
        for family in (run.environment, re.sub(r"_\d+$", "", run.environment)):
            if f"{run.task} ".startswith(f"{family} "):
                return run.task, ""
        return f"{family}/{run.task}", ""
    if environment in _PREFIXES:
        return _PREFIXES[environment] + task, _OLDER_SMAX if environment == "smax" else ""
    if writer is Writer.BENCHMARL and environment == "vmas" and task in _BENCHMARL_VMAS:
        return f"vmas/{task}{_BENCHMARL_VMAS[task]}", ""
    apart = f"{run.environment}/{run.task} ({writer})"
    if environment in _DIFFERENCES:
        return apart, f"{apart} is not taken for ours: {_DIFFERENCES[environment]}."
    spellings = f"{environment}/{task}", task if environment == task else None
    same = (name for name in ours if writer is Writer.OTHER and name.lower() in spellings)
    return next(same, apart), ""


def _complete(runs: list[ImportedRun], remarks: Remarks) -> list[ImportedRun]:
    """Without the runs that stopped early, whose last evaluation is no final score."""
    longest, complete = max(run.steps for run in runs), []
    for run in runs:
        if run.is_cut:
            remarks.omit(f"The last step of {run} is only half written, and is left out.")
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
        if same := next((other for other in kept if _is_copy(run, other)), None):
            remarks.notes.append(printable(f"{run} is also in {same.file}, and counts once."))
        # `run_1` is only a place in its file, but `seed_1` is a seed.
        elif not run.name.lower().startswith("run") and run.name in (other.name for other in kept):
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


def _seed(run: ImportedRun, writer: Writer, task: str, place: int, notes: tuple[str, ...]) -> Seed:
    digits = run.name.rpartition("_")[2]
    finals = {name: score for name, score in run.finals.items() if math.isfinite(score)}
    went_nan = any(name in run.finals and name not in finals for name in SCORES)
    number = int(digits) if digits.isdecimal() else place
    logs = {} if went_nan else finals, run.curves, {} if writer is Writer.CORA else run.curves
    return Seed(task, run.method, number, *logs, imported=True, mark=writer.value, notes=notes)

"""marl-eval's JSON: reading it as Mava, BenchMARL and we write it, and writing our runs in it.

The layout is {environment: {task: {method: {run: {step_k: {metric: [value]}}}}}}. A step also
holds its `step_count`, and a run its `absolute_metrics`.
"""

import json
import math
import re
from collections.abc import Iterable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cora_envs.errors import UsageError, warn
from cora_envs.metrics import PREFIX
from cora_jax.report.frame import Curve, Evaluations, lengths_differ
from cora_jax.store.files import Json

FILE_NAME = "marl_eval.json"
_WRITTEN_AS = {"episode_return": "return", "win_rate": "win_rate"}
_RETURNS = ("mean_episode_return", "return", "episode_return", "mean_return")
_NO_SCORES = ("step_count", "elapsed_time", "steps_per_second")
_ABSOLUTE = "absolute_metrics"
_STEP = re.compile(r"step_\d+", re.IGNORECASE)
_MARK = re.compile(rb'"(absolute_metrics|step_\d+)"\s*:', re.IGNORECASE)
_HEAD_BYTES = 4_096
_LEVELS = ("environments", "tasks", "methods", "runs")


class Writer(StrEnum):
    """The program that wrote a run, as far as its shape shows."""

    MAVA = "Mava"
    BENCHMARL = "BenchMARL"
    CORA = "exported"
    OTHER = "imported"


class ImportedRun(NamedTuple):
    """One seed of one method on one task, with the metrics under our names."""

    file: Path
    writer: Writer
    environment: str
    task: str
    method: str
    name: str
    """Such as `seed_42`."""
    curves: dict[str, Curve]
    """Empty if the run was never evaluated."""
    finals: dict[str, float]

    @property
    def steps(self) -> float:
        return max((curve.steps[-1] for curve in self.curves.values()), default=0)

    def __str__(self) -> str:
        return f"{self.name} of {self.method} on {self.environment}/{self.task} in {self.file}"


def holds_results(path: Path) -> bool:
    """Whether a file that is found in a folder begins as marl-eval's do. It may be damaged."""
    if path.suffix.lower() != ".json" or not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError:
        head = b""
    # Mava empties its file before each rewrite, so a kill can leave nothing but the name.
    if not _MARK.search(head):
        return path.name == "metrics.json" and not head
    try:
        # An earlier comparison's file would repeat its runs, or bring back those since removed.
        return path.name != FILE_NAME or any(x.writer != Writer.CORA for x in read_runs(path))
    except UsageError:
        return True


def read_runs(path: Path) -> list[ImportedRun]:
    """Every run in the file. A file with any fault is refused whole, naming the place."""
    try:
        runs = [_run(path, *each) for each in _nested(json.loads(path.read_bytes()), ())]
        if not runs:
            raise ValueError("it holds no run")
        return _with_rates(runs)
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}.") from error
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise UsageError(f"{path} is cut short, or is not JSON ({error}).") from error
    except (ValueError, OverflowError) as error:
        raise UsageError(f"{path} is not marl-eval's JSON: {error}.") from error


def _nested(content: object, place: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], dict]]:
    """Each run, after its environment, task, method and own name."""
    if not isinstance(content, dict):
        expected = (*_LEVELS, "steps")[len(place)]
        raise ValueError(f"{' > '.join(place) or 'its top level'} should be a table of {expected}")
    if len(place) == len(_LEVELS):
        yield place, content
    else:
        for name, inner in content.items():
            yield from _nested(inner, (*place, name))


def _run(path: Path, place: tuple[str, ...], run: dict) -> ImportedRun:
    environment, task, method, run_name = place
    steps: dict[float, dict[str, float]] = {}
    for name, step in run.items():
        where = " > ".join((*place, name))
        if name.lower() == _ABSOLUTE:
            continue
        if not _STEP.fullmatch(name) or not isinstance(step, dict):
            raise ValueError(f"{where} should be a step, such as step_1, with a table of metrics")
        count = _mean(step.get("step_count"), f"{where} > step_count")
        if not 0 <= count < math.inf or count in steps:
            raise ValueError(f"{where} has the step_count {count:g}, which is invalid or repeated")
        if scores := _scores(step, where):
            steps[count] = scores
    writer, counts = _writer(run_name, run), sorted(steps)
    # Mava writes one metric at a time, so the last step of a killed run may lack some.
    if len(counts) > 1 and steps[counts[-1]].keys() < steps[counts[-2]].keys():
        counts.pop()
    finals = steps[counts[-1]] if counts and counts[-1] else {}
    kind = Curve if writer is Writer.CORA else Evaluations
    curves = {
        name: kind(np.array(counts), np.array([steps[at].get(name, np.nan) for at in counts]))
        for name in finals
    }
    # Only we put the last policy there. Mava has its best one, and BenchMARL its best episode.
    if writer is Writer.CORA:
        finals = _scores(run[_ABSOLUTE], " > ".join((*place, _ABSOLUTE)))
    return ImportedRun(path, writer, environment, task, method, run_name, curves, finals)


def _scores(step: dict, where: str) -> dict[str, float]:
    """The step's metrics under our names, each as its mean over the episodes."""
    returns = next((name for name in _RETURNS if name in step), None)
    ours = {returns: "episode_return", "win_rate": "win_rate"}
    return {
        ours.get(name, PREFIX + name.removeprefix(PREFIX)): _mean(x, f"{where} > {name}")
        for name, x in step.items()
        if name not in _NO_SCORES and x != []
    }


def _mean(value: object, where: str) -> float:
    values: list = value if isinstance(value, list) else [value]
    if not values or not all(isinstance(each, int | float) for each in values):
        raise ValueError(f"{where} should be a number or a list of numbers")
    return sum(values) / len(values)


def _writer(name: str, run: dict) -> Writer:
    steps = [step for step in run.values() if isinstance(step, dict)]
    metrics = {metric for step in steps for metric in step}
    if "mean_episode_return" in metrics:
        return Writer.MAVA
    # Beside `return`, BenchMARL has one for each group of agents.
    if "return" in metrics and any(x.endswith("_return") and x not in _RETURNS for x in metrics):
        return Writer.BENCHMARL
    if (
        re.fullmatch(r"run_\d+", name)
        and list(run) == [*(f"step_{i}" for i in range(1, len(steps))), _ABSOLUTE]
        and metrics - {"win_rate"} == {"step_count", "return"}
        and all(isinstance(x := step.get("return"), list) and len(x) == 1 for step in steps)
    ):
        return Writer.CORA
    return Writer.OTHER


def _with_rates(runs: list[ImportedRun]) -> list[ImportedRun]:
    """Turns win rates in percent into shares: Mava's, and a method's that has any above 1."""
    rated = [run for run in runs if "win_rate" in run.curves]
    in_percent = {run.method for run in rated if (run.curves["win_rate"].values > 1 + 1e-6).any()}
    for run in rated:
        rates = run.curves["win_rate"].values
        if ((rates < 0) | (rates > 100 + 1e-4)).any():
            raise ValueError(f"{run.method} on {run.task} has a win_rate outside 0 to 100")
        if run.writer is Writer.MAVA or run.method in in_percent:
            rates /= 100
            run.finals["win_rate"] = run.finals.get("win_rate", np.nan) / 100
    return runs


def marl_eval(seeds: pd.DataFrame) -> Json:
    """Our finite `seeds`, with the training curves as steps and the final scores as absolute.

    marl-eval expects the same runs, steps and metrics throughout, so all are cut to the fewest.
    """
    keys = [seeds["task"], seeds["method"]]
    points = seeds["curves"].map(lambda x: len(x["episode_return"].known().steps))
    has_curves = points.groupby(keys).transform("min") > 0
    for task, method in seeds.loc[~has_curves, ["task", "method"]].drop_duplicates().values:
        warn(f"{method} on {task} finished no training episode, so has no curve.")
    if (seeds := seeds[has_curves]).empty:
        return {}
    grouped = seeds.groupby(["task", "method"])
    runs, most = grouped.size().agg(["min", "max"])
    if most > runs:
        warn(f"marl-eval needs equal numbers of seeds, so its file has the first {runs} of each.")
    seeds = seeds.assign(run=grouped.cumcount(), end=seeds.groupby("task").steps.transform("min"))
    seeds = seeds[seeds["run"] < runs]
    count = min(len(curves["episode_return"].steps) for curves in seeds["curves"])
    longer = {x.method for x in seeds.itertuples() if lengths_differ([x.steps, x.end])}
    methods = _kept_apart(seeds["method"])
    methods |= {method: f"{methods[method]} (trained longer)" for method in longer}
    data: Json = {}
    for family, environment, own in _environments(seeds):
        if lengths_differ(list(own["end"])):
            warn(
                f"The tasks of {environment} are unequally long. marl-eval ignores `step_count` "
                "and plots them all over their mean length, so its axis of steps will be wrong."
            )
        metrics = [name for name in _WRITTEN_AS if all(name in x for x in own["finals"])]
        names, tasks = _kept_apart(own["task"]), data.setdefault(environment, {})
        for x in own.itertuples():
            task = tasks.setdefault(names[x.task].removeprefix(f"{family}/"), {})
            ends = np.linspace(0, x.end, count + 1)[1:].round()
            run = _steps(x.curves, metrics, ends)
            run[_ABSOLUTE] = {_WRITTEN_AS[name]: [x.finals[name]] for name in metrics}
            task.setdefault(methods[x.method], {})[f"run_{x.run}"] = run
    return data


def _environments(seeds: pd.DataFrame) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Splits each family of tasks by their sets of methods, and names the parts."""
    families = seeds["config"].map(lambda config: config["env"].split("/")[0])
    for family, own in seeds.groupby(families, sort=False):
        methods = own["task"].map(own.groupby("task")["method"].agg(frozenset))
        parts = [part for _, part in own.groupby(methods, sort=False)]
        for place, part in enumerate(sorted(parts, key=lambda x: -x["task"].nunique()), 1):
            if place > 1:
                warn(
                    f"marl-eval needs the same methods on all tasks of an environment, so its file "
                    f"has {', '.join(part['task'].unique())} apart, under {family}_{place}."
                )
            yield family, f"{family}_{place}" if place > 1 else family, part


def _kept_apart(names: Iterable[str]) -> dict[str, str]:
    """Keeps the names distinct for marl-eval, which refuses commas and ignores letter case."""
    written: dict[str, str] = {}
    for name in dict.fromkeys(names):
        text = name.replace(",", ";")
        while text.lower() in map(str.lower, written.values()):
            text += "'"
        written[name] = text
    return written


def _steps(curves: dict[str, Curve], metrics: list[str], ends: np.ndarray) -> Json:
    """The curves, averaged between the steps `ends` [point]."""
    means = {_WRITTEN_AS[name]: curves[name].means(ends) for name in metrics}
    return {
        f"step_{i + 1}": {"step_count": int(end)} | {name: [x[i]] for name, x in means.items()}
        for i, end in enumerate(ends)
    }

"""marl-eval's JSON: reading it as Mava, BenchMARL and we write it, and writing our runs in it.

The layout is {environment: {task: {method: {run: {step_k: {metric: [value]}}}}}}. A step also
holds its `step_count`, and a run its `absolute_metrics`.
"""

import contextlib
import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cora_envs.errors import UsageError, warn
from cora_jax.report.frame import Curve, Evaluations, lengths_differ, printable
from cora_jax.store.files import Json

FILE_NAME = "marl_eval.json"
_WRITTEN_AS = {"episode_return": "return", "win_rate": "win_rate"}
_NO_SCORES = ("step_count", "elapsed_time", "steps_per_second")
_ABSOLUTE = "absolute_metrics"
_STEP = re.compile(r"step_\d+", re.IGNORECASE)
_MARK = re.compile(rb'"(absolute_metrics|step_\d+)"\s*:\s*\{', re.IGNORECASE)
_OUR_INDENT = re.compile(rb'\{\r?\n  "')
_LEVELS = ("environments", "tasks", "methods", "runs")


class ImportedRun(NamedTuple):
    """One seed of one method on one task, with its file's names and units for the metrics."""

    file: Path
    environment: str
    task: str
    method: str
    name: str
    """Such as `seed_42`."""
    logged: frozenset[str]
    """Every name in its steps, also those that are no scores."""
    curves: dict[str, Curve]
    """Empty if the run was never evaluated."""
    finals: dict[str, float]
    is_exported: bool
    """Whether `cora compare` wrote the file."""
    is_cut: bool
    """Whether its last step was only half written, and is dropped."""

    @property
    def steps(self) -> float:
        return max((curve.steps[-1] for curve in self.curves.values()), default=0)

    def __str__(self) -> str:
        return f"{self.name} of {self.method} on {self.environment}/{self.task} in {self.file}"


def holds_results(path: Path) -> bool:
    """Whether a JSON file that is found in a folder may be marl-eval's, if only a damaged one."""
    try:
        content = path.read_bytes().replace(b"\0", b"")  # ASCII is then the same in every UTF.
    except OSError:
        return True
    # Mava empties its file before each rewrite, so a kill can leave nothing but the name.
    if not _MARK.search(content):
        return not content.strip()
    # An earlier comparison's file would repeat its runs, or bring back those since removed.
    if path.name == FILE_NAME and path.with_name("comparison.md").exists():
        with contextlib.suppress(UsageError):
            return not read_runs(path)[0].is_exported
    return True


def read_runs(path: Path) -> list[ImportedRun]:
    """Every run in the file. A file with any fault is refused whole, naming the place."""
    try:
        content = path.read_bytes()
        runs = dict(_nested(json.loads(content, object_pairs_hook=_table), ()))
        if not runs:
            raise ValueError("it holds no run")
        is_exported = bool(_OUR_INDENT.search(content[:9])) and _have_our_shape(runs)
        return [_run(path, place, run, is_exported) for place, run in runs.items()]
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}.") from error
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise UsageError(f"{path} is cut short, or is not JSON ({error}).") from error
    except (ValueError, OverflowError) as error:
        raise UsageError(f"{path} is not marl-eval's JSON: {error}.") from error


def _table(pairs: list[tuple[str, object]]) -> Json:
    """`json` would keep only the last value of a repeated name."""
    table = {printable(name): value for name, value in pairs}
    if len(table) < len(pairs):
        repeated = Counter(name for name, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"one of its tables has the name {repeated!r} more than once")
    return table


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


def _have_our_shape(runs: dict[tuple[str, ...], dict]) -> bool:
    """Whether all runs are numbered from 0, and have just what `marl_eval` writes."""
    return all(
        re.fullmatch(r"run_\d+", name)
        and (*method, "run_0") in runs
        and list(run) == [*(f"step_{i}" for i in range(1, len(run))), _ABSOLUTE]
        and all(map(_is_our_step, run.values()))
        for (*method, name), run in runs.items()
    )


def _is_our_step(step: object) -> bool:
    if not isinstance(step, dict) or step.keys() - {"step_count", "win_rate"} != {"return"}:
        return False
    return isinstance(step["return"], list) and len(step["return"]) == 1


def _run(path: Path, place: tuple[str, ...], run: dict, is_exported: bool) -> ImportedRun:
    steps: dict[float, dict[str, float]] = {}
    logged: frozenset[str] = frozenset()
    for name, step in run.items():
        where = " > ".join((*place, name))
        if name.lower() == _ABSOLUTE:
            continue
        if not _STEP.fullmatch(name) or not isinstance(step, dict):
            raise ValueError(f"{where} should be a step, such as step_1, with a table of metrics")
        count = _mean(step.get("step_count", []), f"{where} > step_count")
        if not 0 <= count < math.inf or count in steps:
            raise ValueError(f"{where} has the step_count {count:g}, which is invalid or repeated")
        logged |= frozenset(step)
        if scores := _scores(step, where):
            steps[count] = scores
    counts = sorted(steps)
    # marl-eval's own logger writes one metric at a time, so a killed run's last step may lack some.
    is_short = len(counts) > 1 and steps[counts[-1]].keys() < steps[counts[-2]].keys()
    if is_cut := is_short and "elapsed_time" in logged:
        counts.pop()
    finals = steps[counts[-1]] if counts and counts[-1] else {}
    kind = Curve if is_exported else Evaluations
    curves = {
        name: kind(np.array(counts), np.array([steps[at].get(name, np.nan) for at in counts]))
        for name in finals
    }
    # Only we put the last policy there. Mava has its best one, and BenchMARL its best episode.
    if is_exported:
        finals = _scores(run[_ABSOLUTE], " > ".join((*place, _ABSOLUTE)))
    environment, task, method, name = place
    facts = logged, curves, finals, is_exported, is_cut
    return ImportedRun(path, environment, task, method, name, *facts)


def _scores(step: dict, where: str) -> dict[str, float]:
    """The step's metrics, each as its mean over the episodes."""
    names = (name for name in step if name not in _NO_SCORES and step[name] != [])
    scores = {name: _mean(step[name], f"{where} > {name}") for name in names}
    if (rate := scores.get("win_rate", 0)) < 0 or rate > 100 + 1e-4:
        raise ValueError(f"{where} has a win_rate outside 0 to 100")
    return scores


def _mean(value: object, where: str) -> float:
    """JavaScript and pandas write NaN as null."""
    values: list = value if isinstance(value, list) else [value]
    if not values or not all(isinstance(each, int | float | None) for each in values):
        raise ValueError(f"{where} should be a number or a list of numbers")
    return math.nan if None in values else sum(values) / len(values)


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
    methods = _kept_apart(seeds["method"], dict.fromkeys(longer, " (trained longer)"))
    data: Json = {}
    for family, environment, own in _environments(seeds):
        if lengths_differ(list(own["end"])):
            warn(
                f"The tasks of {environment} are unequally long. marl-eval ignores `step_count` "
                "and plots them all over their mean length, so its axis of steps will be wrong."
            )
        metrics = [name for name in _WRITTEN_AS if all(name in x for x in own["finals"])]
        names, tasks = _kept_apart(own["task"], {}), data.setdefault(environment, {})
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


def _kept_apart(names: Iterable[str], endings: dict[str, str]) -> dict[str, str]:
    """Keeps the names distinct for marl-eval, which refuses commas and ignores letter case."""
    written: dict[str, str] = {}
    for name in dict.fromkeys(names):
        text = name.replace(",", ";") + endings.get(name, "")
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

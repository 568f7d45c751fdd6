"""The frame of results, with a row for each seed of a method on a task."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cora_envs.errors import warn
from cora_jax.settings import Settings
from cora_jax.store.summary import StoredMember

METHOD_KEYS = (
    *("algo", "algo_object", "network", "network_object", "steps", "stopped", "init_from"),
    *("acting", *(each.name for each in fields(Settings))),
)
"""Two runs are of one method only if they agree on all of these."""
_LENGTH_TOLERANCE = 1.05
"""Runs are rounded up to whole updates, so equal requests can give slightly different lengths."""


@dataclass(frozen=True)
class Curve:
    """One seed's log points. Each value is a mean over the steps since the point before."""

    steps: np.ndarray
    values: np.ndarray

    def known(self) -> "Curve":
        """The points that have a value."""
        finite = np.isfinite(self.values)
        return Curve(self.steps[finite], self.values[finite])

    def means(self, ends: np.ndarray) -> np.ndarray:
        """The exact means [k] from step 0 to `ends[0]`, from there to `ends[1]`, and so on.

        An interval in which no episode finished counts as the next in which one did, since those
        episodes were being played in it; at the very end, as the last one.
        """
        known = np.flatnonzero(np.isfinite(self.values))
        if not len(known):
            return np.full(len(ends), np.nan)
        following = np.searchsorted(known, np.arange(len(self.values))).clip(max=len(known) - 1)
        areas = np.cumsum(self.values[known[following]] * np.diff(self.steps, prepend=0))
        reached = np.interp(ends, np.append(0, self.steps), np.append(0, areas))
        return np.diff(reached, prepend=0) / np.diff(ends, prepend=0)

    def area(self, steps: float) -> float:
        """The area under the first `steps` of the curve, over that length."""
        return self.means(np.array([steps]))[0]


class Evaluations(Curve):
    """Values that each hold at their own step alone, as other programs log them."""

    def means(self, ends: np.ndarray) -> np.ndarray:
        """As for a `Curve`, with straight lines between the points and level ones beyond them."""
        known = self.known()
        if not len(known.steps):
            return np.full(len(ends), np.nan)
        steps = np.union1d(np.append(0, known.steps), ends)
        values = np.interp(steps, known.steps, known.values)
        areas = np.append(0, np.cumsum(np.diff(steps) * (values[1:] + values[:-1]) / 2))
        return np.diff(np.interp(ends, steps, areas), prepend=0) / np.diff(ends, prepend=0)


_EMPTY = Curve(np.zeros(0), np.zeros(0))


class Seed(NamedTuple):
    """A row of the frame. The names of metrics and settings are keys, and never columns."""

    task: str
    label: str
    """The method's name, before anything is added to tell it from others."""
    seed: int
    finals: dict[str, float]
    """The final scores by metric; none if the seed went NaN."""
    curves: dict[str, Curve]
    evaluations: Mapping[str, Curve] = {}
    """Each value is of the policy at that step alone."""
    seconds: Curve = _EMPTY
    """The run's wall time of training until each step, divided among its members."""
    config: Mapping[str, Any] = {}
    """With the sweep's values in place."""
    optimum: float | None = None
    acting: str = ""
    """`greedy` or `sampled`: how the final scores and evaluations were played, if that is known."""
    rules: str = ""
    """The release and the simulator that the run began with, if it recorded them."""
    imported: bool = False
    mark: str = ""
    """What follows the label in brackets: `tuned`, `tuning`, or the writer of an imported file."""
    notes: tuple[str, ...] = ()
    """Sentences that belong with any table that shows the seed."""

    @property
    def steps(self) -> int:
        return max((int(curve.steps[-1]) for curve in self.curves.values()), default=0)


@dataclass
class Remarks:
    """What a reader must be told beside the frame's numbers, gathered while it is made."""

    omissions: list[str] = field(default_factory=list)
    """Each names something that was found but does not count."""
    notes: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    """The marl-eval files that were read."""

    def omit(self, message: str) -> None:
        warn(message := printable(message))
        self.omissions.append(message)

    def mismatch(self, message: str) -> None:
        warn(message)
        self.notes.append(message)


def seed_of(member: StoredMember, acting: str | None = None) -> Seed:
    """The row of one member of a run, by the run's own way of acting unless one is given."""
    config, acting = member.config, acting or member.acting
    task = config["env"] + settings_text(config["env_options"])
    curves, evaluations = (
        {name: Curve(table["env_steps"], column) for name, column in table.items()}
        for table in (member.columns, member.evaluations_by.get(acting, {}))
    )
    logs = member.finals[acting], curves, evaluations, Curve(*member.times)
    label = config["label"] or config["algo"]
    return Seed(task, label, member.seed, *logs, config, member.optimum, acting)


def frame_of(seeds: Sequence[Seed]) -> pd.DataFrame:
    """The frame has the fields of `Seed`, and these columns too.

    `steps` is the run's length. `name` is the label with its mark. `varied` holds the settings in
    which that method's runs on one task differ, and `method` is the name followed by those.
    """
    frame = pd.DataFrame(seeds).assign(steps=[seed.steps for seed in seeds])
    keys = method_keys(seeds)
    differing = {
        (label, mark, key)
        for (label, mark, _), configs in frame.groupby(["label", "mark", "task"])["config"]
        for key in _differing(list(configs), keys)
    }
    frame["varied"] = [
        {key: x.config.get(key) for key in keys if (x.label, x.mark, key) in differing}
        for x in seeds
    ]
    names = pd.Series(f"{x.label} ({x.mark})" if x.mark else x.label for x in seeds)
    frame["name"] = _apart(names, frame.groupby(["label", "mark"], sort=False).ngroup())
    origin = frame.groupby(["name", frame["varied"].map(repr)], sort=False).ngroup()
    frame["method"] = _apart(frame["name"] + frame["varied"].map(settings_text), origin)
    frame["name"] = frame["name"].where(frame["varied"].astype(bool), frame["method"])
    by_task = frame.groupby("task", sort=False).ngroup()
    return frame.iloc[np.lexsort([origin, by_task])].reset_index(drop=True)


def _apart(names: pd.Series, origin: pd.Series) -> pd.Series:
    """A label may spell out another method's name, so the later of the two gains a prime."""
    while (later := origin > origin.groupby(names).transform("min")).any():
        names = names.mask(later, names + "'")
    return names


def with_metric(frame: pd.DataFrame, metric: str | pd.Series) -> pd.DataFrame:
    """Adds the `metric`, and its `final` score (NaN if there is none), `curve` and `evaluation`."""
    frame = frame.assign(metric=metric)
    rows = list(frame.itertuples())
    return frame.assign(
        final=[x.finals.get(x.metric, np.nan) if x.metric in x.curves else np.nan for x in rows],
        curve=[x.curves.get(x.metric, _EMPTY) for x in rows],
        evaluation=[x.evaluations.get(x.metric, _EMPTY).known() for x in rows],
    )


def by_method(frame: pd.DataFrame) -> pd.DataFrame:
    """From a frame `with_metric`, a row for each task and method that has a finite seed.

    `final`, `curve`, `evaluation` and `seconds` become lists, and `steps` the least. `seeds` counts
    the finite seeds, `left_out` the others, and `complete` says whether all have the metric.
    """
    keys, finite = ["task", "method"], frame[frame["finals"].astype(bool)]
    grouped = finite.groupby(keys, sort=False)
    merged = grouped[["final", "curve", "evaluation", "seconds"]].agg(list)
    merged["steps"], merged["seeds"] = grouped["steps"].min(), grouped.size()
    merged["left_out"] = frame.groupby(keys).size().reindex(merged.index) - merged["seeds"]
    merged["acting"] = grouped["acting"].agg(acting_text)
    merged["complete"] = grouped["final"].count() == merged["seeds"]
    shared = finite.drop_duplicates(keys).set_index(keys).drop(columns=merged, errors="ignore")
    return merged.join(shared).reset_index()


def acting_text(ways: Iterable[str]) -> str:
    """The one way in which seeds were scored, or else how many were scored in each."""
    counts = Counter(ways)
    return ", ".join(f"{n} {way}" if len(counts) > 1 else way for way, n in sorted(counts.items()))


def method_keys(seeds: Iterable[Seed]) -> list[str]:
    """`METHOD_KEYS`, and the options of the seeds' methods."""
    options = (name for seed in seeds for name in seed.config.get("algo_options", ()))
    return list(dict.fromkeys([*METHOD_KEYS, *options]))


def _differing(configs: list[Mapping[str, Any]], keys: list[str]) -> list[str]:
    """The keys that tell the configs apart. Steps that another setting merely rounded do not."""

    def count(keys: list[str]) -> int:
        return len({tuple(map(config.get, keys)) for config in configs})

    keys = [key for key in keys if count([key]) > 1]
    others = [key for key in keys if key != "steps"]
    is_rounding = "steps" in keys and not lengths_differ([x["steps"] for x in configs])
    return others if is_rounding and count(others) == count(keys) else keys


def settings_text(values: Mapping[str, object]) -> str:
    """What follows a task's or a method's name to tell it from others: ` name=value` for each."""
    return "".join(f" {name}={value}" for name, value in values.items())


def printable(text: str) -> str:
    """Spells out what cannot be encoded: half of an emoji, or a stray byte in a file's name."""
    return text.encode(errors="backslashreplace").decode()


def lengths_differ(steps: Sequence[float]) -> bool:
    """Whether runs of these lengths are too unequal for their final scores to be comparable."""
    return max(steps) > _LENGTH_TOLERANCE * min(steps)


def notes_of(frame: pd.DataFrame) -> list[str]:
    """The notes of all rows, each once."""
    return list(dict.fromkeys(note for notes in frame["notes"] for note in notes))

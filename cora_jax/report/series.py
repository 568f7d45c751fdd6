"""The seeds of one method on one task, read from a run folder's metrics.csv and summary."""

import csv
import io
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cora_envs.errors import UsageError
from cora_jax.report.files import METRICS, SWEEP_PREFIX
from cora_jax.settings import Settings

SCORES = ("episode_return", "win_rate")


@dataclass(frozen=True)
class Curve:
    """One seed's log points. Each value is a mean over the steps since the point before."""

    steps: np.ndarray
    values: np.ndarray

    def means(self, ends: np.ndarray) -> np.ndarray:
        """The exact means from 0 to `ends[0]`, from there to `ends[1]`, and so on.

        A stretch in which no episode finished counts as the next in which one did, since those
        episodes were being played in it; at the very end, as the last one.
        """
        known = np.flatnonzero(np.isfinite(self.values))
        if not len(known):
            return np.full(len(ends), np.nan)
        following = np.searchsorted(known, np.arange(len(self.values))).clip(max=len(known) - 1)
        areas = np.cumsum(self.values[known[following]] * np.diff(self.steps, prepend=0))
        reached = np.interp(ends, np.append(0, self.steps), np.append(0, areas))
        return np.diff(reached, prepend=0) / np.diff(ends, prepend=0)


@dataclass(frozen=True)
class Seed:
    seed: int
    curves: dict[str, Curve]
    """By column of metrics.csv."""
    final: dict[str, float]
    """The final evaluation's return and, where there is one, win rate."""


@dataclass(frozen=True)
class Series:
    task: str
    method: str
    config: dict[str, Any]
    """The run's config, with the sweep's values in place."""
    seeds: list[Seed]
    left_out: list[int]
    """The seeds that went NaN."""
    optimum: float | None

    @property
    def env_steps(self) -> int:
        return min(int(seed.curves["episode_return"].steps[-1]) for seed in self.seeds)

    @property
    def has_wins(self) -> bool:
        return all("win_rate" in seed.final for seed in self.seeds)

    def curves(self, metric: str) -> tuple[np.ndarray, np.ndarray]:
        """The steps [point] at which some seed has a value, and the values [seed, point]."""
        curves = [seed.curves[metric] for seed in self.seeds]
        coarsest = min(curves, key=lambda curve: len(curve.steps)).steps
        known = np.concatenate([curve.steps[np.isfinite(curve.values)] for curve in curves])
        steps = coarsest[np.isin(coarsest, known)]
        return steps, self.means(metric, steps)

    def means(self, metric: str, ends: np.ndarray) -> np.ndarray:
        """[seed, stretch]: see `Curve.means`."""
        return np.stack([seed.curves[metric].means(ends) for seed in self.seeds])

    def areas(self, metric: str, env_steps: int | None = None) -> np.ndarray:
        """[seed]: the area under the training curve, divided by its length."""
        return self.means(metric, np.array([env_steps or self.env_steps]))[:, 0]

    def finals(self, metric: str) -> np.ndarray:
        return np.array([seed.final[metric] for seed in self.seeds])


def read_series(folder: Path, summary: dict[str, Any]) -> list[Series]:
    """A series for each point of the run's sweep."""
    config = summary["config"]
    curves = _read_curves(folder / METRICS, list(config["sweep"]))
    options = [f"{name}={value}" for name, value in config["env_options"].items()]
    found: dict[tuple[float, ...], Series] = {}
    for entry in summary["seeds"]:
        point = tuple(entry["sweep"].values())
        if point not in found:
            settings = vars(Settings()) | config | entry["sweep"] | {"steps": summary["env_steps"]}
            task, method = " ".join([summary["env"], *options]), config["label"] or summary["algo"]
            found[point] = Series(task, method, settings, [], [], summary["optimum"])
        if entry["episode_return"] is None:
            found[point].left_out.append(entry["seed"])
            continue
        own = curves.get((entry["seed"], *point))
        if own is None or own["episode_return"].steps[-1] != summary["env_steps"]:
            raise UsageError(f"{folder / METRICS} lacks rows of seed {entry['seed']}.")
        final = {name: entry[name] for name in SCORES if entry[name] is not None}
        found[point].seeds.append(Seed(entry["seed"], own, final))
    return list(found.values())


def _read_curves(path: Path, swept: list[str]) -> dict[tuple[float, ...], dict[str, Curve]]:
    keys = ["seed", *(SWEEP_PREFIX + name for name in swept)]
    tables = defaultdict(list)
    try:
        header, *rows = filter(any, csv.reader(io.StringIO(path.read_text("utf-8-sig"))))
        columns = {name: header.index(name) for name in (*keys, "env_steps", *SCORES, *header)}
        for row in rows:
            cells = [float(cell or "nan") for _, cell in zip(header, row, strict=True)]
            tables[tuple(cells[columns[key]] for key in keys)].append(cells)
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, csv.Error) as error:
        raise UsageError(
            f"{path} is not as cora wrote it ({error}). Has a spreadsheet saved it?"
        ) from error
    curves = {}
    for key, rows_of_seed in tables.items():
        table = np.array(rows_of_seed)
        table = table[table[:, columns["env_steps"]].argsort()]
        steps = table[:, columns["env_steps"]]
        curves[key] = {name: Curve(steps, table[:, index]) for name, index in columns.items()}
    return curves

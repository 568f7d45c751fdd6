"""The evaluations of each way of acting, the better way, and each member's best policy."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from cora_envs.metrics import is_metric_column, metric_columns
from cora_jax.store.checkpoints import Checkpoint
from cora_jax.store.files import Json
from cora_jax.store.metrics_csv import SCORES, LogPoint
from cora_jax.store.train_state import BEST_POLICY, name_arrays

WAYS = ("greedy", "sampled")
"""The ways in which a policy can act: by its most probable action, or by a draw."""

_COLUMNS = (*SCORES, "episodes")
_UNSCORED = np.array([[-np.inf], [-np.inf], [0]])


@dataclass
class Evaluations:
    """The periodic ones of one way. The final one is apart: an extended run must forget it."""

    points: list[LogPoint] = field(default_factory=list)
    best: dict[str, np.ndarray] = field(default_factory=dict)
    """The best policies' named arrays [member, ...]."""

    def __post_init__(self) -> None:
        self._best_scores = functools.reduce(_better, self.points, _UNSCORED)

    def add(self, point: LogPoint, params: object) -> None:
        """Record the scores of the policies `params` [member, ...], and keep those that lead."""
        self.points.append(_with_same_columns([*self.points[-1:], point])[-1])
        self._best_scores = _better(self._best_scores, point)
        better = self.best_steps() == point.env_steps
        for name, new in name_arrays(BEST_POLICY, params).items():
            self.best.setdefault(name, new.copy())[better] = new[better]

    def best_steps(self, *more: LogPoint) -> np.ndarray:
        """For each member, the step at which it scored best, or 0 if it never scored."""
        return functools.reduce(_better, more, self._best_scores)[2].astype(np.int64)

    def ending_with(self, final: LogPoint) -> list[LogPoint]:
        """The points of a finished run, whose final evaluation replaces one at the same step."""
        earlier = (point for point in self.points if point.env_steps < final.env_steps)
        return _with_same_columns([*earlier, final])

    def saved(self, way: str) -> Checkpoint:
        if not self.points:
            return Checkpoint({}, {})
        names = list(self.points[-1].values)
        table = np.array([[point.values[name] for name in names] for point in self.points])
        notes = {"evaluated_at": [point.env_steps for point in self.points], "evaluated": names}
        arrays = {"evaluations": table, **self.best}
        return Checkpoint({_prefix(way) + name: x for name, x in arrays.items()}, notes)

    @classmethod
    def restored(
        cls, checkpoint: Checkpoint, metrics: Sequence[str] = (), way: str = "greedy"
    ) -> Self:
        """The points get empty columns for those of the task's `metrics` that are new."""
        notes, prefix = checkpoint.notes, _prefix(way)
        arrays = {k[len(prefix) :]: x for k, x in checkpoint.arrays.items() if k.startswith(prefix)}
        rows = zip(
            notes.get("evaluated_at", ()), np.asarray(arrays.get("evaluations", ())), strict=False
        )
        names = notes.get("evaluated", _COLUMNS)
        points = [LogPoint(steps, dict(zip(names, row, strict=True))) for steps, row in rows]
        points = _with_same_columns(points, metric_columns(metrics))
        best = {k: np.array(x) for k, x in arrays.items() if k.startswith(BEST_POLICY)}
        return cls(points, best)


def _prefix(way: str) -> str:
    """Of a way's arrays in a checkpoint."""
    return "" if way == "greedy" else f"{way}."


def _with_same_columns(points: list[LogPoint], more: Sequence[str] = ()) -> list[LogPoint]:
    names = dict.fromkeys([*(name for point in points for name in point.values), *more])
    alike = []
    for steps, values in points:
        blank = np.full(len(values["episode_return"]), np.nan)
        alike.append(LogPoint(steps, {name: values.get(name, blank) for name in names}))
    return alike


def _better(best: np.ndarray, point: LogPoint) -> np.ndarray:
    """`best` is [3, member]: a win rate, a return and a step, which decide in that order."""
    wins, returns = np.nan_to_num(point.values["win_rate"]), point.values["episode_return"]
    improves = (wins > best[0]) | ((wins == best[0]) & (returns >= best[1]))
    new = np.stack([wins, returns, np.full_like(wins, point.env_steps)])
    return np.where(improves & np.isfinite(returns), new, best)


def evaluation_point(env_steps: int, scores: Sequence[Json]) -> LogPoint:
    """A point from each member's scores, as summary.json has them."""
    names = (*_COLUMNS, *filter(is_metric_column, scores[0]))
    columns = {name: np.array([score[name] for score in scores], float) for name in names}
    return LogPoint(env_steps, columns)


def final_point(summary: Json, way: str | None = None) -> LogPoint:
    """A finished run's last evaluation of that way, by default the one that it is scored by."""
    return evaluation_point(summary["env_steps"], summary["by_acting"][way or summary["acting"]])


def better_way(points: Mapping[str, LogPoint], members: slice = slice(None)) -> str:
    """Of the ways with a point each, the one in which these members do better together.

    Wins decide if they differ by more than a standard error, and otherwise the return does.
    """
    if len(points) == 1:
        return next(iter(points))
    table = np.array([[points[way].values[name][members] for name in _COLUMNS] for way in WAYS])
    table = table[..., np.isfinite(table[:, 0]).all(0)]  # A member that went NaN has no say.
    if not table.size:
        return WAYS[0]
    returns, wins, _ = np.nan_to_num(table).mean(-1).T
    # As in Agresti and Caffo's interval, so that one lucky win is within the error.
    counts = table[:, 2].sum(-1)
    rates = (wins * counts + 1) / (counts + 2)
    error = np.sqrt((rates * (1 - rates) / (counts + 2)).sum())
    return WAYS[np.argmax(wins if np.ptp(wins) > error else returns)]


def side_by_side(points: Mapping[str, LogPoint], acting: str | None = None) -> LogPoint:
    """One evaluation as evaluations.csv has it: by `acting` or the better way, then by each way."""
    acting = acting or better_way(points)
    steps, values = points[acting]
    if len(points) > 1:
        values = values | {"greedy": np.full_like(values["episodes"], acting == "greedy")}
        for way, point in points.items():
            values |= {f"{way}/{k}": x for k, x in point.values.items() if k != "episodes"}
    return LogPoint(steps, values)

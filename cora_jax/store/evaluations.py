"""The periodic greedy evaluations, and each member's best policy by them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from cora_envs.metrics import is_metric_column, metric_columns
from cora_jax.store.checkpoints import Checkpoint
from cora_jax.store.files import Json
from cora_jax.store.metrics_csv import SCORES, LogPoint
from cora_jax.store.train_state import BEST_POLICY, name_arrays

_COLUMNS = (*SCORES, "episodes")
_UNSCORED = np.array([[-np.inf], [-np.inf], [0]])


@dataclass
class Evaluations:
    """Part of every checkpoint. The final evaluation is not: an extended run must forget it."""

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

    def saved(self) -> Checkpoint:
        if not self.points:
            return Checkpoint({}, {})
        names = list(self.points[-1].values)
        table = np.array([[point.values[name] for name in names] for point in self.points])
        notes = {"evaluated_at": [point.env_steps for point in self.points], "evaluated": names}
        return Checkpoint({"evaluations": table, **self.best}, notes)

    @classmethod
    def restored(cls, checkpoint: Checkpoint, metrics: Sequence[str] = ()) -> Self:
        """The points get empty columns for those of the task's `metrics` that are new."""
        arrays, notes = checkpoint
        rows = zip(
            notes.get("evaluated_at", ()), np.asarray(arrays.get("evaluations", ())), strict=True
        )
        names = notes.get("evaluated", _COLUMNS)
        points = [LogPoint(steps, dict(zip(names, row, strict=True))) for steps, row in rows]
        points = _with_same_columns(points, metric_columns(metrics))
        best = {k: np.array(x) for k, x in arrays.items() if k.startswith(BEST_POLICY)}
        return cls(points, best)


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

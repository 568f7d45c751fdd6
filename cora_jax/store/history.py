"""What a run has logged so far: its training, its evaluations and its times."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Self, get_args

import numpy as np

from cora_envs.errors import UsageError
from cora_envs.metrics import count_of, is_metric_column, metric_columns
from cora_envs.protocol import EnvSpec
from cora_jax.config.plan import Plan
from cora_jax.store import migrations
from cora_jax.store.checkpoints import Checkpoint
from cora_jax.store.evaluations import WAYS, Evaluations, final_point, side_by_side
from cora_jax.store.files import Json
from cora_jax.store.metrics_csv import LogPoint

_TOTALS = ("finite", "episodes", "return_sum", "win_sum")

Phase = Literal["compile", "train", "eval"]


@dataclass
class Timing:
    """What a run has cost. It adds up over the parts of a resumed run."""

    compile_seconds: float = 0.0
    train_seconds: float = 0.0
    eval_seconds: float = 0.0
    cpu_seconds: dict[str, float] | None = field(
        default_factory=lambda: dict.fromkeys(get_args(Phase), 0.0)
    )
    """None if they were not counted from the run's start."""
    reached: list[list[float | str]] = field(default_factory=list)
    """The rows of times.csv."""

    def add(self, phase: Phase, seconds: float, cpu_seconds: float) -> None:
        vars(self)[f"{phase}_seconds"] += seconds
        if self.cpu_seconds:
            self.cpu_seconds[phase] += cpu_seconds

    def mark(self, env_steps: int) -> None:
        """Record that training has reached a log point."""
        cpu = round(self.cpu_seconds["train"], 4) if self.cpu_seconds else ""
        self.reached.append([env_steps, round(self.train_seconds, 4), cpu])

    def csv_text(self) -> str:
        rows = (",".join(map(str, row)) + "\n" for row in self.reached)
        return "env_steps,train_seconds,train_cpu_seconds\n" + "".join(rows)


@dataclass
class History:
    """Part of every checkpoint, so that the CSV files can be written again exactly.

    Updates are added one at a time, so no sum depends on where a run was interrupted.
    """

    plan: Plan
    spec: EnvSpec
    updates: int = 0
    names: list[str] = field(default_factory=list)
    sums: list[np.ndarray] = field(default_factory=list)
    """For each log interval that has begun, float64 [name, member]."""
    evaluations: dict[str, Evaluations] = field(default_factory=dict)
    """For each way of acting that the run plays."""
    timing: Timing = field(default_factory=Timing)
    _diverged_at: dict[int, int] = field(default_factory=dict, init=False)
    """What `diverged` has found, so that it searches the log only once for each member."""

    def __post_init__(self) -> None:
        ways = [self.plan.acting] if self.plan.acting else WAYS
        self.evaluations = self.evaluations or {way: Evaluations() for way in ways}

    def add(self, metrics: Mapping[str, np.ndarray]) -> None:
        """Add the metrics [member, update] of the next updates."""
        self.names += [name for name in metrics if name not in self.names]
        blank = np.full_like(metrics["finite"], np.nan)
        table = np.stack([metrics.get(name, blank) for name in self.names]).astype(np.float64)
        if self.sums and (new := len(table) - len(self.sums[0])):
            self.sums = [np.pad(s, ((0, new), (0, 0)), constant_values=np.nan) for s in self.sums]
        for update in np.moveaxis(table, -1, 0):
            if self.updates % self.plan.log_updates == 0:
                self.sums.append(np.zeros_like(update))
            with np.errstate(invalid="ignore"):
                self.sums[-1] += update
            self.updates += 1

    @property
    def next_pause(self) -> int:
        """The count of updates at the next log point or periodic evaluation."""
        intervals = filter(None, (self.plan.log_updates, self.plan.eval_updates))
        return min(self.plan.updates, *((self.updates // each + 1) * each for each in intervals))

    @property
    def logged(self) -> int:
        """How many log points have been reached. A run's last one may close a short interval."""
        if self.updates == self.plan.updates:
            return len(self.sums)
        return self.updates // self.plan.log_updates

    def point(self, index: int) -> LogPoint:
        """Returns, wins and the task's metrics are means over episodes; all else, over updates."""
        sums = dict(zip(self.names, self.sums[index], strict=True))
        length = self._end(index) - index * self.plan.log_updates
        episodes = np.where(sums["episodes"] > 0, sums["episodes"], np.nan)
        values = {
            "episode_return": sums["return_sum"] / episodes,
            "win_rate": sums["win_sum"] / episodes * (1 if self.spec.has_wins else np.nan),
            "episodes": sums["episodes"],
        }
        # A resumed run may have gained metrics, and all of its points need the same columns.
        columns = [*filter(is_metric_column, self.names), *metric_columns(self.spec.metrics)]
        totals = {*_TOTALS, *columns, *map(count_of, columns)}
        values |= {name: sums[name] / length for name in self.names if name not in totals}
        for name in columns:
            counts = sums.get(count_of(name), np.zeros_like(episodes))
            values[name] = sums.get(name, np.nan) / np.where(counts > 0, counts, np.nan)
        finite = self._finite(index)
        values = {name: np.where(finite, value, np.nan) for name, value in values.items()}
        return LogPoint(self._end(index) * self.plan.update_steps, values)

    def points(self) -> list[LogPoint]:
        return [self.point(index) for index in range(self.logged)]

    def latest_evaluation(self) -> dict[str, LogPoint]:
        """Each way's point. It is empty before the first."""
        return {way: each.points[-1] for way, each in self.evaluations.items() if each.points}

    def evaluated(self, summary: Json | None = None) -> list[LogPoint]:
        """The points of evaluations.csv: so far, or with the final one from the run's `summary`."""
        by_way = {way: each.points for way, each in self.evaluations.items()}
        if summary:
            by_way = {
                w: x.ending_with(final_point(summary, w)) for w, x in self.evaluations.items()
            }
        rows = (dict(zip(by_way, row, strict=True)) for row in zip(*by_way.values(), strict=True))
        return [side_by_side(row, summary["acting"] if summary else None) for row in rows]

    def diverged(self) -> dict[int, int]:
        """The members whose policy is not finite, each with the env_steps of its first such row."""
        if not self.logged:
            return {}
        members = np.flatnonzero(~self._finite(self.logged - 1)).tolist()
        for member in members:
            if member not in self._diverged_at:
                first = next(i for i in range(self.logged) if not self._finite(i)[member])
                self._diverged_at[member] = self._end(first) * self.plan.update_steps
        return {member: self._diverged_at[member] for member in members}

    def _end(self, index: int) -> int:
        """The count of updates at the end of a log interval."""
        return min((index + 1) * self.plan.log_updates, self.updates)

    def _finite(self, index: int) -> np.ndarray:
        """For each member, whether its policy was finite throughout a log interval."""
        length = self._end(index) - index * self.plan.log_updates
        return self.sums[index][self.names.index("finite")] == length

    @property
    def env_steps(self) -> int:
        return self.updates * self.plan.update_steps

    def saved(self) -> Checkpoint:
        notes = {"env_steps": self.env_steps, "updates": self.updates, "metrics": self.names}
        notes |= {"log_updates": self.plan.log_updates, "timing": vars(self.timing)}
        if self.spec.metrics:
            notes["env_metrics"] = self.spec.metrics
        checkpoint = Checkpoint({"history": np.stack(self.sums)}, notes)
        for way, evaluations in self.evaluations.items():
            arrays, more = evaluations.saved(way)
            checkpoint.arrays.update(arrays)
            checkpoint.notes.update(more)
        return checkpoint

    @classmethod
    def restored(cls, plan: Plan, spec: EnvSpec, checkpoint: Checkpoint) -> Self:
        notes, sums = checkpoint.notes, list(np.array(checkpoint.arrays["history"]))
        history = cls(plan, spec, notes["updates"], list(notes["metrics"]), sums)
        for way in history.evaluations:
            history.evaluations[way] = Evaluations.restored(checkpoint, spec.metrics, way)
        history.timing = Timing(**migrations.upgraded_timing(notes["timing"]))
        stored = notes["env_steps"], notes["log_updates"], sums[0].shape[-1]
        evaluated = len(notes.get("evaluated_at", ()))
        fits = all(len(each.points) == evaluated for each in history.evaluations.values())
        if (history.env_steps, plan.log_updates, len(plan.members)) != stored or not fits:
            raise UsageError(
                "The checkpoint does not fit this run: "
                "seeds, sweep, num_envs, rollout_steps, log_every or acting has changed in "
                "config.yaml."
            )
        return history

"""What a run gives its caller: a `Progress` at each log point, and a `Run` in the end."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cora_jax.store.evaluations import WAYS, final_point, side_by_side
from cora_jax.store.folder import RunFolder
from cora_jax.store.metrics_csv import Columns, columns_of, read_table

if TYPE_CHECKING:
    from cora_jax.policies.acting import TrainedPolicy
    from cora_jax.policies.saved_policy import SavedPolicies
    from cora_jax.report.tables import Table


@dataclass
class Progress:
    """A run at a log point. It stays as it is when training goes on, so it may be kept."""

    folder: Path
    env_steps: int
    metrics: Columns
    """The new rows of metrics.csv: for each column, an array with a value for each seed."""
    evaluation: Columns | None
    """The seeds' latest evaluation, likewise; None before the first."""
    _policies: SavedPolicies = field(repr=False)
    stopping: bool = False

    def policy(
        self, seed: int | None = None, sweep: Mapping[str, float] | None = None
    ) -> TrainedPolicy:
        """The policy at this log point, chosen as in `load_policy`."""
        return self._policies.member(self._policies.find(seed, sweep or {}))

    def stop(self) -> None:
        """End the run once the callback returns. It is saved and evaluated, and can be resumed."""
        self.stopping = True


Callback = Callable[[Progress], object]


class Run(NamedTuple):
    """A finished run. It prints as a table of its scores."""

    folder: Path
    summary: dict[str, Any]
    """The content of summary.json."""

    @property
    def curves(self) -> Columns:
        """The columns of metrics.csv, as arrays with a row for each seed and log point."""
        return read_table(RunFolder(self.folder).metrics, self.summary["config"]["sweep"])

    @property
    def evaluations(self) -> Columns:
        """Those of evaluations.csv, likewise. Each seed's last row is its final evaluation."""
        folder = RunFolder(self.folder)
        if (plan := folder.read_plan()).eval_every:
            return read_table(folder.evaluations, plan.sweep)
        summary = self.summary
        points = {way: final_point(summary, way) for way in WAYS if way in summary["by_acting"]}
        return columns_of(plan, side_by_side(points, summary["acting"]))

    def table(self) -> Table:
        """The final evaluation's scores, beside the returns of acting in other ways."""
        from cora_jax.report.tables import score_table

        summary = self.summary
        when = "stopped after" if summary.get("stopped") else "after"
        title = f"{summary['algo']} on {summary['env']} {when} {summary['env_steps']:,} steps"
        beside = {way: x for way, x in summary["by_acting"].items() if way != summary["acting"]}
        return score_table(f"{title}, {summary['acting']}", summary["seeds"], beside)

    def __repr__(self) -> str:
        return self._shown().text()

    def _repr_html_(self) -> str:
        return self._shown().html()

    def _shown(self) -> Table:
        table = self.table()
        return table._replace(note=f"{table.note} It is all in {self.folder}".strip())

"""What a run tells its caller: on the terminal, at each log point, and in the end."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import rich.progress
from rich.console import Console
from rich.progress import BarColumn, TextColumn
from rich.text import Text

from cora_jax.store.evaluations import WAYS, final_point, side_by_side
from cora_jax.store.folder import RunFolder
from cora_jax.store.metrics_csv import Columns, columns_of, read_table

if TYPE_CHECKING:
    from cora_jax.policies.acting import TrainedPolicy
    from cora_jax.policies.saved_policy import SavedPolicies
    from cora_jax.report.tables import Table

LINE_SECONDS = 20


class Display:
    """A bar, or in a log file a line now and then."""

    def __init__(self, quiet: bool) -> None:
        self._console = Console(stderr=True, quiet=quiet, highlight=False, markup=False)
        self._live = self._console.is_terminal and not quiet
        self._bar: rich.progress.Progress | None = None
        self._last_line = -float("inf")

    def say(self, message: str) -> None:
        self._console.print(Text(message), soft_wrap=True)

    @contextlib.contextmanager
    def busy(self, message: str) -> Iterator[None]:
        if not self._live:
            self.say(message)
        with self._console.status(Text(message)) if self._live else contextlib.nullcontext():
            yield

    @contextlib.contextmanager
    def training(self) -> Iterator[None]:
        columns = BarColumn(bar_width=None), TextColumn("{task.description}", markup=False)
        if self._live:
            self._bar = rich.progress.Progress(
                *columns, console=self._console, refresh_per_second=2
            )
            self._bar.add_task("starting", total=None)
        with self._bar or contextlib.nullcontext():
            yield

    def advance(self, done: int, total: int, rate: float, members: int, score: str) -> None:
        """`done`, `total` and `rate` count one member's steps; the speed shown is of all."""
        left = timedelta(seconds=round((total - done) / rate))
        text = f"{done:,}/{total:,}  {rate * members:,.0f} steps/s  ETA {left}  {score}"
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=done, total=total, description=text)
        elif done == total or time.monotonic() - self._last_line > LINE_SECONDS:
            self._last_line = time.monotonic()
            self.say(text)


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

"""What the terminal shows during a run: a bar, or a line now and then in a log file."""

import contextlib
import time
from collections.abc import Iterator
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.text import Text

LINE_SECONDS = 20


class Display:
    def __init__(self, quiet: bool) -> None:
        self._console = Console(stderr=True, quiet=quiet, highlight=False, markup=False)
        self._live = self._console.is_terminal and not quiet
        self._bar: Progress | None = None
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
            self._bar = Progress(*columns, console=self._console, refresh_per_second=2)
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

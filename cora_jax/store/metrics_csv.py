"""metrics.csv and evaluations.csv: a row for each member and point."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cora_envs.errors import UsageError
from cora_jax.config.plan import Plan
from cora_jax.store.files import CutShortError, Json, write_atomically

if TYPE_CHECKING:
    from pandas import DataFrame

SCORES = ("episode_return", "win_rate")
SWEEP_PREFIX = "sweep_"

Columns = dict[str, np.ndarray]
"""A table as arrays [row] by name, which `pandas.DataFrame` takes as it is."""


class LogPoint(NamedTuple):
    env_steps: int
    values: dict[str, np.ndarray]
    """Arrays [member], NaN where there is nothing to report."""

    def known(self, member: int) -> dict[str, float]:
        """The member's values that are not NaN."""
        return {name: float(x[member]) for name, x in self.values.items() if np.isfinite(x[member])}


def columns_of(plan: Plan, point: LogPoint) -> Columns:
    """The rows that the file has for this point."""
    members = plan.members
    columns = {"seed": np.array([member.seed for member in members])}
    columns["env_steps"] = np.full(len(members), point.env_steps)
    columns |= {name: values.copy() for name, values in point.values.items()}
    return columns | {
        SWEEP_PREFIX + name: np.array([member.point[name] for member in members])
        for name in members[0].point
    }


def write_points(path: Path, plan: Plan, points: list[LogPoint], rewrite: bool) -> None:
    """Append the points to the file or, with `rewrite`, replace it by them."""
    if rewrite:
        write_atomically(path, csv_text(plan, points))
    elif points:
        with path.open("ab") as file:
            file.write(csv_text(plan, points, header=not file.tell()).encode())


def csv_text(plan: Plan, points: list[LogPoint], header: bool = True) -> str:
    """It runs between updates, where building a frame would take longer than writing it."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if header and points:
        writer.writerow(columns_of(plan, points[0]))
    for point in points:
        table = np.stack(list(point.values.values()), axis=1).tolist()
        for member, values in zip(plan.members, table, strict=True):
            cells = [f"{value:.8g}" if math.isfinite(value) else "" for value in values]
            writer.writerow([member.seed, point.env_steps, *cells, *member.point.values()])
    return text.getvalue()


def read_frame(path: Path, needed: Sequence[str] = ()) -> DataFrame:
    """One of a run's CSV files, which has the `needed` columns."""
    import pandas as pd

    try:
        content = path.read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}.") from error
    if not content.endswith(b"\n"):  # Its last number may lack digits.
        raise CutShortError(path)
    try:
        frame = pd.read_csv(io.BytesIO(content), dtype=float)
        if missing := [name for name in needed if name not in frame]:
            raise ValueError(f"it has no column {missing[0]}")
    except ValueError as error:
        raise UsageError(
            f"{path} is not as cora wrote it ({str(error).strip()}). Has a spreadsheet saved it?"
        ) from error
    return frame.dropna(how="all")


def read_columns(path: Path, swept: Iterable[str]) -> dict[tuple[float, ...], Columns]:
    """The columns of each member, in the order of env_steps, under (seed, *its swept values)."""
    keys = ["seed", *(SWEEP_PREFIX + name for name in swept)]
    frame = read_frame(path, [*keys, "env_steps", *SCORES]).sort_values("env_steps", kind="stable")
    table, names, members = frame.to_numpy(), list(frame.columns), frame[keys].to_numpy()
    return {
        tuple(members[rows[0]].tolist()): dict(zip(names, table[rows].T, strict=True))
        for rows in frame.groupby(keys).indices.values()
    }


def read_table(path: Path, swept: Iterable[str]) -> Columns:
    """The whole file, with each member's rows together."""
    keys = ["seed", *(SWEEP_PREFIX + name for name in swept)]
    frame = read_frame(path, [*keys, "env_steps"]).astype({"seed": int, "env_steps": int})
    return joined(rows for _, rows in frame.groupby(keys, sort=False))


def joined(tables: Iterable[Columns | DataFrame | list[Json]]) -> Columns:
    """One table's rows after another's. A column that a table lacks is NaN there."""
    import pandas as pd

    frame = pd.concat(map(pd.DataFrame, tables))
    return {str(name): column.to_numpy(copy=True) for name, column in frame.items()}

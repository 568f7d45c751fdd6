"""The benchmark's own flags, its record, and the loop over its pieces."""

import argparse
import json
import subprocess
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace
from pathlib import Path
from typing import Any

from cora_envs.errors import UsageError
from cora_jax.report.tables import Table
from cora_jax.store.files import write_atomically
from experiments.benchmarks.card.measurements import Figures
from experiments.benchmarks.card.pieces import PIECES, Measurement, Piece
from experiments.benchmarks.card.runner import Runner

PIECE_SECONDS = 460

Record = dict[str, Any]
"""The `machine`, and under `results` the figures by piece and by measurement."""


def add_flags(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    """Adds the flags that only this benchmark takes, and returns them."""
    add = parser.add_argument_group("for card alone").add_argument
    names = f"default: {' '.join(PIECES)}"
    return [
        add("--pieces", nargs="+", choices=PIECES, default=list(PIECES), metavar="X", help=names),
        add("--rehearse", action="store_true", help="with tiny sizes, and on any device"),
    ]


def run(arguments: argparse.Namespace) -> tuple[Table, list[str]]:
    """Takes the measurements that the record lacks. Returns the table, and any failures."""
    rehearsal = arguments.rehearse
    path = arguments.out / ("card-rehearsal.json" if rehearsal else "card.json")
    with tempfile.TemporaryDirectory() as scratch:
        runner = Runner(Path(scratch), time.monotonic() + 600, rehearsal, arguments.jaxmarl)
        runner = runner.with_variables(XLA_PYTHON_CLIENT_PREALLOCATE="false")
        record = open_record(path, runner.call("machine") | {"rehearsal": rehearsal})
        for name in arguments.pieces:
            deadline = time.monotonic() + (10 if rehearsal else 1) * PIECE_SECONDS
            run_piece(name, PIECES[name], replace(runner, deadline=deadline), record, path)
    failures = [
        f"{piece}, {name}: {figures['error']}"
        for piece in arguments.pieces
        for name, figures in record["results"][piece].items()
        if "error" in figures
    ]
    return table(record, arguments.pieces), failures


def open_record(path: Path, machine: dict[str, Any]) -> Record:
    if machine["platform"] == "cpu" and not machine["rehearsal"]:
        raise UsageError("JAX finds no GPU. Run `make cuda`, or add --rehearse to try the steps.")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        return {"machine": machine, "results": {}}
    record: Record = json.loads(path.read_text("utf-8"))
    if record["machine"] != machine:
        raise UsageError(f"{path} is from another machine, {record['machine']}: give a new --out.")
    return record


def run_piece(name: str, piece: Piece, runner: Runner, record: Record, path: Path) -> None:
    """Writes the record after each measurement. One that failed before is taken again."""
    results = record["results"].setdefault(name, {})
    wanted = [each for each in piece.measurements if "error" in results.get(each, ["error"])]
    pool = ThreadPoolExecutor(8 if piece.together and not runner.rehearsal else 1)
    taking = {pool.submit(_taken, piece.measurements[each], runner): each for each in wanted}
    try:
        for done in as_completed(taking):
            results[taking[done]] = done.result()
            write_atomically(path, json.dumps(record, indent=1) + "\n")
            print(f"{name}, {taking[done]}: {done.result().get('error', 'done')}", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)


def _taken(measurement: Measurement, runner: Runner) -> Figures:
    start = time.monotonic()
    try:
        figures = measurement.take(runner)
    except subprocess.TimeoutExpired:
        figures = {"error": "The piece's time is up."}
    except Exception as error:  # The card's minutes go to the other measurements.
        figures = {"error": f"{type(error).__name__}: {error}"}
    # JSON has no NaN.
    figures = json.loads(json.dumps(figures), parse_constant=lambda _: None)
    return figures | {"took_seconds": round(time.monotonic() - start)}


def table(record: Record, pieces: Sequence[str]) -> Table:
    """A row for each measurement, with its single numbers, and the targets that it misses."""
    machine, rows = record["machine"], []
    for piece in pieces:
        for name, measurement in PIECES[piece].measurements.items():
            figures = record["results"][piece][name]
            shown = (
                f"{key} {value:{',.0f' if abs(value) >= 1_000 else '.3g'}}"
                for key, value in figures.items()
                if isinstance(value, float)
            )
            missed = (
                f"{key} {target}"
                for key, target in measurement.targets.items()
                if not machine["rehearsal"] and not target.is_met(figures.get(key))
            )
            text = "failed" if "error" in figures else ", ".join(shown)
            rows.append([piece, name, text, ", ".join(missed)])
    title = f"A rehearsal on {machine['device']}" if machine["rehearsal"] else machine["device"]
    return Table(title, ["piece", "measurement", "figures", "targets missed"], rows)

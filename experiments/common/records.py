"""Records: a run's scores as a small JSON file in experiments/data, and tables made of them."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cora_envs.errors import SimulatorError, UsageError, warn
from cora_jax.config.flags import assignments
from cora_jax.run.result import Run
from cora_jax.store.files import write_atomically
from cora_jax.store.folder import RunFolder
from cora_jax.store.summary import read_members
from experiments.common.study import Study

DOCS = Path(__file__).parents[2] / "docs"
DATA_ROOT = Path(__file__).parents[1] / "data"

Record = dict[str, Any]
"""The contents of a JSON file. experiments/README.md lists the keys."""


def file_stem(*names: str) -> str:
    """Joins a task, a method and the like into a file's name."""
    return re.sub("[/ =:]", "-", "-".join(names))


def run_if_possible(
    study: Study,
    task: str,
    method: str,
    folder: str,
    episodes: int,
    steps: int | None = None,
    settings: Mapping[str, object] | None = None,
) -> Run | None:
    """Train on `task`, which is a name followed by options, such as "matrix agents=3".

    A run that fails or goes NaN gives a warning and None, so that the study can go on.
    """
    name, *options = task.split()
    env_options = assignments("env_options", options)
    try:
        run = study.run(
            name,
            method,
            steps,
            eval_episodes=episodes,
            env_options=env_options,
            out=study.out / folder,
            settings=dict(settings or {}),
        )
        if not all(member.final for member in read_members(RunFolder(run.folder))):
            raise UsageError(f"A seed of {run.folder} went NaN, which the table cannot show.")
    except (UsageError, SimulatorError) as error:
        warn(f"Skipping {method} on {task}: {error}")
        return None
    return run


def record_of(run: Run) -> Record:
    """A finished run's scores for each seed, with its cost, versions and config."""
    summary, members = run.summary, read_members(RunFolder(run.folder))
    metric = "win_rate" if "win_rate" in members[0].final else "episode_return"
    curves = [member.evaluations for member in members if member.evaluations]
    return {
        "metric": metric,
        "env_steps": summary["env_steps"],
        "seeds": [member.seed for member in members],
        "acting": summary["acting"],
        "final": [member.final[metric] for member in members],
        "evaluated_at": curves[0]["env_steps"].astype(int).tolist() if curves else [],
        "evaluations": [curve[metric].round(4).tolist() for curve in curves],
        "cpu_seconds": summary["cpu_seconds"],
        "hardware": summary["hardware"],
        "versions": summary["versions"],
        "config": {name: value for name, value in summary["config"].items() if name != "out"},
    }


def is_of_0_3_0(record: Record) -> bool:
    """Whether it was measured with the defaults of release 0.3.0, which had no `muon_actors`."""
    return "muon_actors" not in record["config"]


def acting_mark(record: Record) -> str:
    """What follows a final score in a table. The pages say that a score without it is greedy."""
    return "" if record["acting"] == "greedy" else f" ({record['acting']})"


def write_record(path: Path, record: Record) -> None:
    """Write JSON with a line for each key, so that a diff is easy to read."""
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def with_rows(page: str, header: list[str], rows: Sequence[list[str]]) -> str:
    """The Markdown page, with the rows of the table that has this header replaced."""
    first, *rest = (f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])
    table = re.search(rf"^{re.escape(first)}(\|.*\n)*", page, re.MULTILINE)
    if table is None:
        raise UsageError(f"The page has no table with the header {first.strip()}")
    return "".join([page[: table.start()], first, *rest, page[table.end() :]])

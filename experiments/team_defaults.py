"""Train cora, MAPPO and IPPO with the same defaults, where each agent has a reward of its own.

A record that is in experiments/data/team_defaults already is not measured again. It rewrites the
first table of docs/large-teams.md.
"""

import itertools
import json
from pathlib import Path

from cora_jax.devices.hosts import start_jax
from experiments.common.large_teams_report import PAGE, finals, gain_text, score_text
from experiments.common.records import DATA_ROOT, file_stem, with_rows, write_record
from experiments.common.study import Study, run_script
from experiments.common.training_curves import curves_record

DATA = DATA_ROOT / "team_defaults"
METHODS = ("mappo", "ippo", "cora")
OURS = [f"teams/{name}" for name in ("commons", "fleet", "traffic")]
TASKS = [f"{task} agents={agents}" for task in OURS for agents in (16, 64, 256)]
TASKS += [f"{task} neighbours=false" for task in OURS]
TASKS += ["dilemmas/beach", "dilemmas/braess", "dilemmas/harvest"]
TASKS += ["jumanji/con-15x15x23a", "sumo/grid4x4"]
TASKS += ["jumanji/lbf-15x15-4p-5f", "jaxmarl/MPE_simple_spread_v3"]
_HEADER = ["Task", "Seeds × steps", *(f"`{m}`" for m in METHODS), "`cora` over the better"]


def record_path(task: str, method: str) -> Path:
    return DATA / f"{file_stem(task, method)}.json"


def row_of(task: str) -> list[str] | None:
    """The task's row, or None if `cora` has not run on it."""
    paths = {method: record_path(task, method) for method in METHODS}
    records = {method: json.loads(x.read_text()) for method, x in paths.items() if x.exists()}
    if not (cora := records.get("cora")):
        return None
    others = [finals(records[method]) for method in METHODS[:2] if method in records]
    gain = gain_text(finals(cora), max(others, key=sum)) if len(others) == 2 else ""
    scores = [score_text(records[m]) if m in records else "not run" for m in METHODS]
    return [task, f"{len(cora['seeds'])} × {cora['env_steps']:,}", *scores, gain]


def with_table(page: str) -> str:
    return with_rows(page, _HEADER, list(filter(None, map(row_of, TASKS))))


def main() -> None:
    study = Study.from_flags("team_defaults", __doc__, TASKS, METHODS, seeds=8)
    start_jax()
    DATA.mkdir(exist_ok=True)
    for task, method in itertools.product(study.tasks, study.methods):
        if not (path := record_path(task, method)).exists():
            write_record(path, record := curves_record(study, task, method, {}))
            print(task, method, score_text(record), flush=True)
    PAGE.write_text(with_table(PAGE.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    run_script(main)

"""The README's command from start to end, beside the simulator alone."""

import tempfile
from pathlib import Path

from cora_jax.report.statistics import score_interval
from cora_jax.report.tables import Table, interval_text
from cora_jax.store.files import read_json
from experiments.benchmarks.timing import timed_command
from experiments.benchmarks.update_parts import simulator_rate

_COMMAND = ("train", "--env=smax", "--seeds=8")


def run() -> list[Table]:
    with tempfile.TemporaryDirectory() as folder:
        cold = timed_command(*_COMMAND, out=Path(folder, "fills-the-cache")).wall
        seconds = timed_command(*_COMMAND, out=Path(folder, "run")).wall
        summary = read_json(Path(folder, "run/summary.json"))
    wins = [seed["win_rate"] for seed in summary["seeds"]]
    rate = len(wins) * summary["env_steps"] / summary["cpu_seconds"]["train"]
    rows = [
        ["seconds", f"{seconds:.0f}"],
        ["seconds with an empty cache", f"{cold:.0f}"],
        [f"{summary['acting']} win rate", interval_text(score_interval(wins, "win_rate"))],
        ["steps/s", f"{summary['steps_per_second']:,.0f}"],
        ["steps a CPU-second", f"{rate:,.0f}"],
        ["as a share of the simulator's alone", f"{rate / simulator_rate():.0%}"],
        ["peak GB", f"{summary['peak_memory_gb']['host']:.1f}"],
    ]
    return [Table("8 seeds of 2s3z, with a full cache", ["", "result"], rows)]

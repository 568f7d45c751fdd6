"""XLA's memory analysis of 8 seeds of `cora-paper` on one device, for each of the paper's presets.

It takes an accelerator's chunk size wherever it runs.
"""

from unittest import mock

from cora_envs.errors import UsageError
from cora_jax.credit.paper_critics import CHUNK_FLOATS
from cora_jax.devices.placement import Placement
from cora_jax.report.tables import Table
from experiments.benchmarks.programs import Bench, trainer_for

# A large task of each preset. SMAX stands in for SMAC, which needs the game.
TASKS = (
    *("matrix", "differential/5_agents", "mamujoco/halfcheetah_6x1", "vmas/navigation"),
    *("smax/8m", "grf/counterattack_hard"),
)


def run() -> list[Table]:
    rows = []
    with mock.patch.dict(CHUNK_FLOATS, cpu=CHUNK_FLOATS["accelerator"]):
        for task in TASKS:
            try:
                trainer = trainer_for(task, "cora-paper", "paper")
            except UsageError:
                rows.append([task, "not installed"])
            else:
                together = Bench(trainer, 8, Placement.over_devices(8, 1))
                rows.append([task, f"{together.megabytes() / 1000:.2f}"])
    return [Table("8 seeds of cora-paper with --preset paper", ["task", "GB"], rows)]

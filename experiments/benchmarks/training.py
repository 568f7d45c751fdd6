"""What CORA costs over MAPPO, and how cost grows with seeds, environments and agents."""

import statistics

from cora_jax.report.tables import Table
from experiments.benchmarks.programs import Bench, trainer_for

MAPS = ("3m", "2s3z", "8m", "27m_vs_30m")
SEEDS = 2
ROUNDS = 7


def run() -> list[Table]:
    benches = {
        (name, algo): Bench(trainer_for(f"smax/{name}", algo), SEEDS)
        for name in MAPS
        for algo in ("mappo", "cora")
    }
    base = benches["3m", "cora"]
    grown = {
        "3m": base,
        "seeds × 10": Bench(trainer_for("smax/3m", "cora"), 10 * SEEDS),
        "environments × 10": Bench(
            trainer_for("smax/3m", "cora", num_envs=10 * base.settings.num_envs), SEEDS
        ),
        "agents × 9 (27m_vs_30m)": benches["27m_vs_30m", "cora"],
    }
    times: dict[Bench, list[float]] = {b: [] for b in (*benches.values(), *grown.values())}
    for bench in times:
        bench.warm_up()
    for _ in range(ROUNDS):  # In turns, so that all meet the same machine.
        for bench, taken in times.items():
            taken.append(bench.update_seconds())
    seconds = {bench: statistics.median(taken) for bench, taken in times.items()}

    overhead = []
    steps = SEEDS * base.settings.num_envs * base.settings.rollout_steps
    for name in MAPS:
        mappo, cora = (steps / seconds[benches[name, algo]] for algo in ("mappo", "cora"))
        overhead.append([name, f"{mappo:,.0f}", f"{cora:,.0f}", f"{mappo / cora:.2f}"])
    growth = [
        [name, f"{seconds[bench] * 1e3:,.0f}", f"{bench.megabytes():,.0f}"]
        for name, bench in grown.items()
    ]
    return [
        Table(f"Steps/s on SMAX, {SEEDS} seeds", ["map", "mappo", "cora", "time ratio"], overhead),
        Table("Growth of cora's update", ["case", "ms an update", "MB"], growth),
    ]

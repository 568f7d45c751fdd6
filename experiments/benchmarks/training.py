"""What CORA costs over MAPPO, and how cost grows with seeds, environments and agents."""

from cora_jax.report.tables import Table
from experiments.benchmarks.programs import Bench, trainer_for

MAPS = ("3m", "2s3z", "8m", "27m_vs_30m")
SEEDS = 2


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
    for bench in (*benches.values(), *grown.values()):
        bench.wait()
    seconds = {bench: bench.step_time(2).wall for bench in (*benches.values(), *grown.values())}

    overhead = []
    for name in MAPS:
        mappo, cora = (seconds[benches[name, algo]] for algo in ("mappo", "cora"))
        overhead.append([name, f"{1 / mappo:,.0f}", f"{1 / cora:,.0f}", f"{cora / mappo:.2f}"])
    growth = []
    for name, bench in grown.items():
        steps = bench.seeds * bench.settings.num_envs * bench.settings.rollout_steps
        growth.append([name, f"{seconds[bench] * steps * 1e3:,.0f}", f"{bench.megabytes():,.0f}"])
    return [
        Table(f"Steps/s on SMAX, {SEEDS} seeds", ["map", "mappo", "cora", "time ratio"], overhead),
        Table("Growth of cora's update", ["case", "ms an update", "MB"], growth),
    ]

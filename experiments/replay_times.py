"""Time a step of cora-replay against one of MAPPO, for docs/results.md.

The runs of `replay_scores` may come from several machines, so their times cannot be compared.
Here the two methods take turns.
"""

import argparse
import contextlib
import statistics

from cora_envs import make
from cora_jax import Config
from cora_jax.config.plan import Plan
from cora_jax.devices.hosts import start_jax
from cora_jax.run.progress import Display
from cora_jax.run.stopwatch import Stopwatch
from cora_jax.run.stretch import Stretch
from cora_jax.store.timing import Timing
from experiments.benchmarks.programs import Bench
from experiments.records import file_stem, write_record
from experiments.replay_report import COST, METHODS, ROBOTS, TIMES, publish
from experiments.study import run_script

SEEDS = 5
ROUNDS = 7
BRIDGED_WARM_UP = 16_384
"""Steps. A new policy falls at once, and outside JAX all those resets would count as time."""


def microseconds_a_step(bench: Bench) -> float:
    """CPU time, a bridge's workers included."""
    timing = Timing()
    watch = Stopwatch(timing, with_workers=True)
    seconds = bench.update_seconds()
    watch.lap("train")
    assert timing.cpu_seconds
    cores = timing.cpu_seconds["train"] / timing.train_seconds
    steps = bench.seeds * bench.settings.num_envs * bench.settings.rollout_steps
    return 1e6 * seconds * cores / steps


def time_in_turn(task: str, rounds: int = ROUNDS) -> dict[str, float]:
    with contextlib.ExitStack() as stack:
        benches = {}
        for method in METHODS[:2]:
            plan = Plan.resolve(Config(env=task, algo=method, seeds=SEEDS))
            stretch = Stretch(plan, make(task), method, Display(True))
            stack.callback(stretch.close)
            benches[method] = Bench(stretch.trainer, SEEDS, stretch.placement)
        for bench in benches.values():
            steps = bench.settings.num_envs * bench.settings.rollout_steps
            bench.warm_up(max(1, BRIDGED_WARM_UP // steps) if stretch.bridged else 1)
        turns = [{m: microseconds_a_step(b) for m, b in benches.items()} for _ in range(rounds)]
    return {m: round(statistics.median(turn[m] for turn in turns), 1) for m in benches}


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.replay_times", description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=ROBOTS, help="default: every robot")
    tasks = parser.parse_args().tasks
    start_jax()
    TIMES.mkdir(parents=True, exist_ok=True)
    for task in tasks:
        times = time_in_turn(task)
        print(f"{task}, CPU-µs a step: {times}")
        write_record(TIMES / f"{file_stem(task)}.json", {"task": task, COST: times})
        publish()


if __name__ == "__main__":
    run_script(main)

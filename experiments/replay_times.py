"""Time a step of cora-replay against one of MAPPO, for docs/results.md.

The runs of `replay_scores` may come from several machines, so their times cannot be compared.
Here the two methods take turns.
"""

import argparse
import contextlib
import statistics

from cora_envs import make
from cora_jax import Config
from cora_jax.config.methods import METHODS as METHODS_BY_NAME
from cora_jax.config.plan import Plan
from cora_jax.config.resolve import resolve
from cora_jax.devices.hosts import start_jax
from cora_jax.run.process import read_clocks
from cora_jax.run.programs import Programs
from cora_jax.run.result import Display
from experiments.benchmarks.programs import Bench
from experiments.common.records import file_stem, write_record
from experiments.common.replay_report import COST, METHODS, ROBOTS, TIMES, publish
from experiments.common.study import run_script

SEEDS = 5
ROUNDS = 7
BRIDGED_WARM_UP = 16_384
"""The steps before timing. A new policy falls at once, and those resets would count as time."""


def microseconds_a_step(bench: Bench, plan: Plan) -> float:
    """The CPU time of one environment step of training, including a bridge's workers."""
    wall, cpu = read_clocks(with_workers=True)
    seconds = bench.update_seconds()
    wall_after, cpu_after = read_clocks(with_workers=True)
    cores = (cpu_after - cpu) / (wall_after - wall)
    return 1e6 * seconds * cores / (plan.seeds * plan.update_steps)


def time_in_turn(task: str, rounds: int = ROUNDS) -> dict[str, float]:
    """Each method's median CPU time for a step, over rounds in which the two take turns."""
    env = make(task)
    plans = {m: resolve(Config(env=task, algo=m, seeds=SEEDS), env.spec).plan for m in METHODS[:2]}
    with contextlib.ExitStack() as stack:
        benches = {}
        for method, plan in plans.items():
            training = Programs(plan, env, METHODS_BY_NAME[method], Display(True))
            stack.callback(training.close)
            benches[method] = bench = Bench(training.trainer, SEEDS, training.placement)
            bench.warm_up(max(1, BRIDGED_WARM_UP // plan.update_steps) if training.bridged else 1)
        turns = [
            {m: microseconds_a_step(benches[m], plans[m]) for m in plans} for _ in range(rounds)
        ]
    return {m: round(statistics.median(turn[m] for turn in turns), 1) for m in plans}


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

"""The return of uniformly random play, to read learning curves against."""

import argparse

import numpy as np

from cora_envs import make
from cora_envs.reading.random_play import play_randomly
from cora_jax.report.statistics import mean_interval
from cora_jax.report.tables import interval_text
from experiments.common.study import run_script


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.random_policy", description=__doc__)
    parser.add_argument("tasks", nargs="+")
    parser.add_argument("--episodes", type=int, default=32)
    arguments = parser.parse_args()
    for task in arguments.tasks:
        env = make(task)
        outcome = play_randomly(env, arguments.episodes, env.spec.max_steps).outcome
        ended = outcome.terminated | outcome.truncated
        in_first_episode = np.cumsum(ended, axis=0) - ended == 0
        returns = (outcome.reward * in_first_episode).sum(0)
        print(f"{task}: {interval_text(mean_interval(returns))}", flush=True)


if __name__ == "__main__":
    run_script(main)

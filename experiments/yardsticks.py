"""The scores of random and scripted play on the tasks of large teams, to read learning against.

On SUMO it measures the queue and the delay of fixed-time signals, of the max-pressure rule, and of
the policies in the run folders that it is given.
"""

import argparse
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs import make
from cora_envs.adapters.sumo import STEP_SECONDS, Signals
from cora_envs.errors import UsageError
from cora_envs.options import require_positive
from cora_envs.protocol import Env, EnvSpec, EnvState, HostEnv
from cora_envs.reading.random_play import random_actions
from cora_envs.registry import canonical_name, task_names
from cora_envs.workers.simulator import View
from cora_jax.policies.saved_policy import SavedPolicies, TrainedPolicy
from cora_jax.report.statistics import mean_interval
from cora_jax.report.tables import interval_text
from cora_jax.store.folder import RunFolder
from experiments.common.scripted import SCRIPTED
from experiments.common.study import run_script
from experiments.common.sumo import Controller, Measures, max_pressure, measure

Policy = Callable[[Env, Array, EnvState], Array]
"""(env, key, state) -> actions."""
SCRIPTED_FAMILIES = ("teams", "dilemmas")
EPISODES, SUMO_EPISODES = 64, 3


def at_random(env: Env, key: Array, state: EnvState) -> Array:
    return random_actions(key, env.spec, env.observe(state).action_mask)


def policies_of(task: str) -> dict[str, Policy]:
    return {"random": at_random, **SCRIPTED.get(task, {})}


def returns_of(env: Env, policy: Policy, episodes: int, seed: int = 0) -> np.ndarray:
    """[episode]: the team's returns."""

    def step(carry: tuple[EnvState, Array], keys: Array) -> tuple[tuple[EnvState, Array], Array]:
        state, ended = carry
        state, outcome = env.step(keys[0], state, policy(env, keys[1], state))
        reward = jnp.where(ended, 0, outcome.reward)
        return (state, ended | outcome.terminated | outcome.truncated), reward

    def episode(key: Array) -> Array:
        keys = jax.random.split(key, (env.spec.max_steps + 1, 2))
        return jax.lax.scan(step, (env.reset(keys[0, 0]), jnp.array(False)), keys[1:])[1].sum()

    keys = jax.random.split(jax.random.PRNGKey(seed), episodes)
    return np.asarray(jax.jit(jax.vmap(episode))(keys))


def controller_of(policy: TrainedPolicy, sample: bool, seed: int) -> Controller:
    """For one episode."""
    memory, key = None, jax.random.PRNGKey(seed)

    def control(signals: Signals, view: View) -> np.ndarray:
        nonlocal memory, key
        obs, mask, step_key = np.asarray(view.agents), np.asarray(view.action_mask), None
        if sample:
            key, step_key = jax.random.split(key)
        actions, memory = policy.act(obs, memory, action_mask=mask, key=step_key)
        return np.asarray(actions)

    return control


def episodes_of(
    task: str, spec: EnvSpec, controllers: Callable[[int], Controller | None], episodes: int
) -> np.ndarray:
    """[episode, measure]. Episode i has SUMO's seed i, and the controller `controllers(i)`."""
    network, seconds = task.partition("/")[2], STEP_SECONDS * spec.max_steps
    return np.array([measure(network, controllers(i), i, seconds) for i in range(episodes)])


def print_measures(label: str, samples: np.ndarray) -> None:
    """samples [sample, measure]."""
    texts = [interval_text(mean_interval(each)) for each in samples.T]
    pairs = (" ".join(pair) for pair in zip(Measures._fields, texts, strict=True))
    print(f"{label}: {', '.join(pairs)}", flush=True)


def report_task(task: str, options: Mapping[str, str], episodes: int | None) -> None:
    """The intervals are over episodes."""
    env = make(task, **options)
    if task.partition("/")[0] == "sumo":
        rules = {"fixed-time": lambda _: None, "max-pressure": lambda _: max_pressure}
        for name, rule in rules.items():
            samples = episodes_of(task, env.spec, rule, episodes or SUMO_EPISODES)
            print_measures(f"{task}, {name}", samples)
    elif isinstance(env, HostEnv):
        raise UsageError(f"{task} has no yardsticks. `cora check` gives random play's return.")
    else:
        for name, policy in policies_of(task).items():
            returns = returns_of(env, policy, episodes or EPISODES)
            print(f"{task}, {name}: {interval_text(mean_interval(returns))}", flush=True)


def report_run(path: Path, episodes: int | None, sample: bool) -> None:
    """Each seed's last policy. The intervals are over the seeds' means."""
    saved = SavedPolicies.load(RunFolder.existing(path))
    plan, means = saved.history.plan, []
    if plan.env.partition("/")[0] != "sumo" or plan.sweep:
        raise UsageError(f"--run takes a run on SUMO without a sweep, which {path} is not.")
    for member in plan.members:
        policy = saved.member(saved.find(member.seed, {}))
        sample = sample or not policy.greedy
        controllers = partial(controller_of, policy, sample)
        samples = episodes_of(plan.env, policy.spec, controllers, episodes or SUMO_EPISODES)
        means.append(samples.mean(0))
    print_measures(f"{plan.env}, {path}, {'sampled' if sample else 'greedy'}", np.array(means))


def main() -> None:
    tasks = [task for family in SCRIPTED_FAMILIES for task in task_names()[family]]
    parser = argparse.ArgumentParser("python -m experiments.yardsticks", description=__doc__)
    add = parser.add_argument
    add("tasks", nargs="*", help=f"default, without --run: {' '.join(tasks)}")
    add("--option", action="append", default=[], metavar="NAME=VALUE", help="of the tasks")
    add("--episodes", type=int, help=f"default: {EPISODES}, and {SUMO_EPISODES} on SUMO")
    add("--run", type=Path, nargs="+", default=[], help="folders of runs on SUMO")
    add(
        "--sample",
        action="store_true",
        help="sample the runs' actions; default: as scored",
    )
    arguments = parser.parse_args()
    require_positive(episodes=arguments.episodes)
    tasks = [canonical_name(task) for task in arguments.tasks or ([] if arguments.run else tasks)]
    if any("=" not in option for option in arguments.option):
        raise UsageError("Write each --option as NAME=VALUE.")
    if (arguments.option and not tasks) or (arguments.sample and not arguments.run):
        raise UsageError("--option is for tasks, and --sample for --run.")
    for task in tasks:
        report_task(task, dict(each.split("=", 1) for each in arguments.option), arguments.episodes)
    for path in arguments.run:
        report_run(path, arguments.episodes, arguments.sample)


if __name__ == "__main__":
    run_script(main)

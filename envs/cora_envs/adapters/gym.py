"""Gymnasium environments with Tuple spaces, an entry for each agent: the form of EPyMARL's tasks.

As there, the team reward is the sum of the agents' rewards.
"""

import importlib
import importlib.util
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from cora_envs.adapters.parallel.building import ForeignEnv, longer_arguments
from cora_envs.adapters.parallel.from_gym import GymToParallel
from cora_envs.adapters.parallel.generators import SeededBuilder
from cora_envs.adapters.parallel.simulator import ParallelOptions, ParallelSimulator
from cora_envs.common.importing import search_working_folder
from cora_envs.errors import UsageError
from cora_envs.options import Options, called_with
from cora_envs.protocol import HostEnv, TeamReward
from cora_envs.workers.config import WorkerConfig
from cora_envs.workers.task import BridgedTask

TASKS = ("Foraging-8x8-2p-3f-v3",)
OPEN_ENDED = True
# They register their ids when they are imported.
_KNOWN_PACKAGES = ("lbforaging", "rware", "smaclite")
_INSTALL = (
    "Install the package that registers it. Level-based foraging installs with `make gym` in a "
    "checkout, or with:\n  pip install lbforaging"
)


def make(
    task: str,
    /,
    *,
    max_steps: int | None = None,
    action_scale: float | None = None,
    team_reward: TeamReward = "sum",
    agent_rewards: bool | None = None,
    win_key: str | None = None,
    neighbour_slots: int | None = None,
    info_keys: str = "",
    smac_methods: bool = True,
    workers: int | None = None,
    timeout: float = 60.0,
    **arguments: object,
) -> HostEnv:
    """`task` is `ID`, or `module:ID` with the module that registers it. It gets `arguments`."""
    if ":" in task:
        search_working_folder()
    return adapt(
        f"gym/{task}",
        partial(_load, task, arguments, max_steps),
        max_steps=max_steps,
        action_scale=action_scale,
        team_reward=team_reward,
        agent_rewards=agent_rewards,
        win_key=win_key,
        neighbour_slots=neighbour_slots,
        info_keys=info_keys,
        smac_methods=smac_methods,
        workers=workers,
        timeout=timeout,
    )


def adapt(
    name: str,
    build: Callable[[], ForeignEnv],
    *,
    max_steps: int | None = None,
    action_scale: float | None = None,
    team_reward: TeamReward = "sum",
    agent_rewards: bool | None = None,
    win_key: str | None = None,
    neighbour_slots: int | None = None,
    info_keys: str = "",
    smac_methods: bool = True,
    workers: int | None = None,
    timeout: float = 60.0,
) -> HostEnv:
    """Bridge the environments that `build` makes in the workers."""
    options = ParallelOptions(
        max_steps, action_scale, team_reward, agent_rewards, win_key, neighbour_slots, info_keys
    )
    factory = partial(simulator, build, options, smac_methods)
    return BridgedTask(WorkerConfig(name, factory, _INSTALL, workers, timeout, takes_seed=True))


def simulator(
    build: Callable[[], ForeignEnv],
    options: ParallelOptions,
    smac_methods: bool = True,
    seed: int = 0,
) -> ParallelSimulator:
    """One copy, whose constructor draws its random numbers from `seed`."""
    env = GymToParallel(SeededBuilder.build(build, seed), options.team_reward, smac_methods)
    return ParallelSimulator(env, options)


def _load(task: str, arguments: Options, max_steps: int | None) -> ForeignEnv:
    import gymnasium

    for package in _KNOWN_PACKAGES:
        is_known = ":" in task or task in gymnasium.registry
        if not is_known and importlib.util.find_spec(package):
            importlib.import_module(package)
    # The checker takes a list of rewards for a fault.
    make_env = partial(gymnasium.make, disable_env_checker=True)
    try:
        env: ForeignEnv = called_with(task, partial(make_env, task), arguments)
    except gymnasium.error.Error as error:
        raise UsageError(
            f"Gymnasium cannot make {task}: {error} Name the module that registers it, as "
            f"gym/MODULE:ID. {_INSTALL}"
        ) from None
    # `gymnasium.make` keeps `max_episode_steps` for its TimeLimit, even where the environment has a
    # limit of its own, and a registered TimeLimit would cut a longer `max_steps` short.
    own_choice, spec = arguments.get("max_episode_steps"), env.spec
    steps = own_choice or max_steps
    longer = longer_arguments(env, steps)
    longer = {k: v for k, v in longer.items() if k == "max_episode_steps" or k not in arguments}
    time_limit = spec.max_episode_steps and max(spec.max_episode_steps, steps or 0)
    if not longer and time_limit == spec.max_episode_steps:
        return env
    env.close()
    return make_env(replace(spec, kwargs=spec.kwargs | longer, max_episode_steps=time_limit))

"""Any PettingZoo environment whose agents act at once. The team reward is their mean."""

import importlib
import inspect
import json
import pkgutil
from collections.abc import Callable, Mapping
from functools import partial
from types import ModuleType

from cora_envs.adapters.parallel.building import ForeignEnv, lengthened
from cora_envs.adapters.parallel.from_aec import AECToParallel
from cora_envs.adapters.parallel.generators import SeededBuilder
from cora_envs.adapters.parallel.simulator import ParallelOptions, ParallelSimulator
from cora_envs.common.importing import search_working_folder
from cora_envs.errors import UsageError
from cora_envs.options import Options, called_with
from cora_envs.protocol import HostEnv, TeamReward
from cora_envs.workers.config import WorkerConfig
from cora_envs.workers.task import BridgedTask

TASKS = ("mpe2.simple_spread_v4",)
OPEN_ENDED = True
_INSTALL = (
    "Check the module's name. PettingZoo and its particle environments install with "
    "`make pettingzoo` in a checkout, or with:\n  pip install pettingzoo mpe2"
)


def make(
    task: str,
    /,
    *,
    kwargs: object = "{}",
    max_steps: int | None = None,
    action_scale: float | None = None,
    team_reward: TeamReward = "mean",
    agent_rewards: bool | None = None,
    win_key: str | None = None,
    neighbour_slots: int | None = None,
    info_keys: str = "",
    workers: int | None = None,
    timeout: float = 60.0,
    **arguments: object,
) -> HostEnv:
    """`task` is a module, `module:factory`, or an id in PettingZoo's registry.

    The environment gets the other options, and those in the JSON object `kwargs`.
    """
    if task.endswith(".py") or not (_is_python_name(task) or "-" in task):
        raise UsageError(f"A pettingzoo task is a module's name, like {TASKS[0]}, not {task!r}.")
    search_working_folder()
    load = partial(_load, task, _json_object(kwargs) | arguments)
    return adapt(
        f"pettingzoo/{task}",
        partial(lengthened, load, max_steps),
        max_steps=max_steps,
        action_scale=action_scale,
        team_reward=team_reward,
        agent_rewards=agent_rewards,
        win_key=win_key,
        neighbour_slots=neighbour_slots,
        info_keys=info_keys,
        workers=workers,
        timeout=timeout,
    )


def normalized_options(task: str, options: Options) -> Options:
    return _json_object(options["kwargs"]) | options | {"kwargs": {}}


def adapt(
    name: str,
    build: Callable[[], ForeignEnv],
    *,
    max_steps: int | None = None,
    action_scale: float | None = None,
    team_reward: TeamReward = "mean",
    agent_rewards: bool | None = None,
    win_key: str | None = None,
    neighbour_slots: int | None = None,
    info_keys: str = "",
    workers: int | None = None,
    timeout: float = 60.0,
) -> HostEnv:
    """Bridge the parallel or AEC environments that `build` makes in the workers."""
    options = ParallelOptions(
        max_steps, action_scale, team_reward, agent_rewards, win_key, neighbour_slots, info_keys
    )
    factory = partial(simulator, build, options)
    return BridgedTask(WorkerConfig(name, factory, _INSTALL, workers, timeout, takes_seed=True))


def simulator(
    build: Callable[[], ForeignEnv], options: ParallelOptions, seed: int = 0
) -> ParallelSimulator:
    """One copy, whose constructor draws its random numbers from `seed`."""
    env = SeededBuilder.build(build, seed)
    if type(env).__name__ == "aec_to_parallel_wrapper":
        env = env.aec_env
    if hasattr(env, "agent_iter") or (hasattr(env, "last") and hasattr(env, "observe")):
        env = AECToParallel(env)
    elif not (
        callable(getattr(env, "action_space", None))
        or hasattr(env, "action_spaces")
        or hasattr(env, "possible_agents")
    ):
        raise UsageError(f"A {type(env).__name__} is not a PettingZoo environment.")
    return ParallelSimulator(env, options)


def _is_python_name(task: str) -> bool:
    return all(part.isidentifier() for part in task.replace(":", ".", 1).split("."))


def _json_object(kwargs: object) -> Options:
    try:
        arguments = json.loads(kwargs) if isinstance(kwargs, str) else kwargs
    except json.JSONDecodeError:
        arguments = None
    if not isinstance(arguments, Mapping):
        raise UsageError(f'The option kwargs must be a JSON object, like {{"N": 4}}, not {kwargs}.')
    return dict(arguments)


def _load(task: str, arguments: Options, /, **more: object) -> ForeignEnv:
    """The user's own arguments win over `more`."""
    arguments = more | arguments
    if not _is_python_name(task):
        return _registered(task, arguments)
    if ":" not in task:
        return called_with(task, _factory_in(importlib.import_module(task)), arguments)
    try:
        found = pkgutil.resolve_name(task)
    except AttributeError as error:
        raise UsageError(f"Cannot import {task!r}: {error}") from None
    return called_with(task, found, arguments)


def _registered(task: str, arguments: Options) -> ForeignEnv:
    import pettingzoo
    from pettingzoo.env_registry.exceptions import PettingZooRegistryError

    try:
        return called_with(task, partial(pettingzoo.make, "aec", task), arguments)
    except PettingZooRegistryError as error:
        raise UsageError(f"PettingZoo cannot make {task}: {error}") from None


def _factory_in(module: ModuleType) -> Callable[..., ForeignEnv]:
    for name in ("parallel_env", "env", "raw_env"):
        if callable(factory := getattr(module, name, None)):
            return factory
    classes = [
        each
        for _, each in inspect.getmembers(module, inspect.isclass)
        if each.__module__ == module.__name__ and callable(getattr(each, "action_space", None))
    ]
    if len(classes) != 1:
        raise UsageError(
            f"The module {module.__name__} has no `parallel_env` or `env`, and not just one "
            f"environment class. Name yours: pettingzoo/{module.__name__}:NAME."
        )
    return classes[0]

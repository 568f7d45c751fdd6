"""Any PettingZoo environment whose agents act at once. The team reward is their mean."""

import copy
import importlib
import inspect
import json
import math
import pkgutil
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from cora_envs.adapters.bridged import bridged
from cora_envs.adapters.parallel import ForeignEnv, layers_of, lengthened
from cora_envs.adapters.parallel.generators import SeededBuilder
from cora_envs.adapters.parallel.simulator import ParallelSimulator, as_number
from cora_envs.errors import UsageError
from cora_envs.imports import search_working_folder
from cora_envs.options import Options, called_with
from cora_envs.protocol import HostEnv
from cora_envs.reading.options import AdapterOptions, taken_options

TASKS = ("mpe2.simple_spread_v4",)
OPEN_ENDED = True
OPTIONS = taken_options("action_scale", "neighbour_slots", "info_keys", "workers", "timeout")
_INSTALL = (
    "Check the module's name. PettingZoo and its particle environments install with "
    "`make pettingzoo` in a checkout, or with:\n  pip install pettingzoo mpe2"
)
# Its `state` computes every observation again, and joins them.
_JOINING_STATE = ("mpe2._mpe_utils.simple_env", "SimpleEnv.state")
_HARMLESS_WRAPPERS = {"OrderEnforcingWrapper", "AssertOutOfBoundsWrapper", "ClipOutOfBoundsWrapper"}


def make(
    task: str, options: AdapterOptions, /, *, kwargs: object = "{}", **arguments: object
) -> HostEnv:
    """`task` is a module, `module:factory`, or an id in PettingZoo's registry.

    The environment gets the other options, and those in the JSON object `kwargs`.
    """
    if task.endswith(".py") or not (_is_python_name(task) or "-" in task):
        raise UsageError(f"A pettingzoo task is a module's name, like {TASKS[0]}, not {task!r}.")
    search_working_folder()
    load = partial(_load, task, _json_object(kwargs) | arguments)
    return adapt(f"pettingzoo/{task}", partial(lengthened, load, options.max_steps), options)


def normalized_options(task: str, options: Options) -> Options:
    return _json_object(options["kwargs"]) | options | {"kwargs": {}}


def adapt(name: str, build: Callable[[], ForeignEnv], options: AdapterOptions) -> HostEnv:
    """Bridge the parallel or AEC environments that `build` makes in the workers."""
    return bridged(name, partial(simulator, build), options, _INSTALL, takes_seed=True)


def simulator(
    build: Callable[[], ForeignEnv], options: AdapterOptions, seed: int = 0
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
    return ParallelSimulator(env, options, state_is_joined=_joins_observations(env))


class AECToParallel:
    """An AEC environment in the parallel API, stepped a whole cycle at a time.

    PettingZoo's own conversion observes every agent twice a cycle, and stops at an agent that has
    ended but is not the next to move.
    """

    def __init__(self, env: ForeignEnv) -> None:
        if not getattr(env, "metadata", {}).get("is_parallelizable"):
            raise UsageError(
                "This AEC environment takes turns, but a team here acts at once. If it changes "
                'only at the end of each cycle, say so with metadata["is_parallelizable"] = True.'
            )
        self.env = env
        self.agents: list[Hashable] = []
        self._ended: set[Hashable] = set()
        """The agents that ended in an earlier cycle, but have not yet left `env.agents`."""
        self._accumulates = self._pays_through_last = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self.env, name)

    def reset(self, seed: int) -> tuple[dict, dict]:
        self.env.reset(seed=seed)
        obs, _, _, infos = self._after_cycle()
        return obs, infos

    def step(self, actions: dict) -> tuple[dict, dict, dict, dict, dict]:
        env, waiting = self.env, dict(actions)
        rewards: Counter = Counter()
        through_last: Counter = Counter()
        gone = set(self._ended)
        owed = at_first = self._owed(gone)
        while waiting and self._remove_ended():
            agent = env.agent_selection
            if env.terminations[agent] or env.truncations[agent]:
                if all(env.terminations[each] or env.truncations[each] for each in env.agents):
                    break
                raise UsageError(
                    f"{agent} ended in the middle of a cycle, so this AEC environment cannot be "
                    "stepped in parallel."
                )
            if agent not in waiting:
                raise UsageError(
                    f"{agent} moves twice before {next(iter(waiting))} moves once, so this AEC "
                    "environment cannot be stepped in parallel."
                )
            env.step(waiting.pop(agent))
            before, owed = owed | {agent: 0.0}, self._owed(gone)
            rewards.update({each: as_number(reward) for each, reward in env.rewards.items()})
            through_last.update({each: owed[each] - before.get(each, 0) for each in owed})
        # `last()` is the API's word, but many only keep `rewards` right: they never add it to
        # what `last()` gives, or never clear that.
        self._accumulates |= any(owed.values()) or any(through_last.values())
        if self._accumulates and not self._pays_through_last:
            self._pays_through_last = not (
                all(_is_close(rewards[x], through_last[x]) for x in owed)
                or all(_is_close(at_first.get(x, 0) + rewards[x], owed[x]) for x in owed)
            )
        obs, terminations, truncations, infos = self._after_cycle()
        paid = through_last if self._pays_through_last else rewards
        return obs, paid, terminations, truncations, infos

    def _owed(self, gone: set[Hashable]) -> dict[Hashable, float]:
        """The reward that `last()` would give each agent now, but for those that are `gone`."""
        totals = getattr(self.env, "_cumulative_rewards", {})
        return {agent: as_number(total) for agent, total in totals.items() if agent not in gone}

    def _after_cycle(self) -> tuple[dict, dict, dict, dict]:
        env = self.env
        # `observe` may fill and return one buffer for all agents.
        obs = {agent: _copied(env.observe(agent)) for agent in env.agents}
        terminations, truncations = dict(env.terminations), dict(env.truncations)
        self.agents = [agent for agent in obs if not (terminations[agent] or truncations[agent])]
        self._ended = set(obs) - set(self.agents)
        return obs, terminations, truncations, dict(env.infos)

    def _remove_ended(self) -> bool:
        """They take a last step of None when their turn comes. Returns whether any is left."""
        while self._ended and self.env.agent_selection in self._ended:
            self._ended.remove(self.env.agent_selection)
            self.env.step(None)
        return bool(self.env.agents)


def _is_close(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-4, abs_tol=1e-6)


def _copied(obs: object) -> object:
    if isinstance(obs, np.ndarray):
        return obs.copy()
    if type(obs) is dict:
        return {key: _copied(value) for key, value in obs.items()}
    return copy.deepcopy(obs)


def _joins_observations(env: ForeignEnv) -> bool:
    """Only where no wrapper can have changed the observations or the state."""
    inner, _, *layers = layers_of(env)
    state = getattr(type(inner), "state", None)
    wrappers = {type(layer).__name__ for layer in layers if layer is not inner}
    return (
        (getattr(state, "__module__", ""), getattr(state, "__qualname__", "")) == _JOINING_STATE
        and type(inner).__module__.partition(".")[0] == "mpe2"
        and isinstance(env, AECToParallel)
        and wrappers <= _HARMLESS_WRAPPERS
    )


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

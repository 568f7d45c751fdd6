"""Gymnasium environments with Tuple spaces, an entry for each agent: the form of EPyMARL's tasks.

As there, the team reward is the sum of the agents' rewards, unless those are copies of one.
"""

import importlib
import importlib.util
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cora_envs.adapters.bridged import bridged
from cora_envs.adapters.parallel import ForeignEnv, layers_of, longer_arguments, method_of
from cora_envs.adapters.parallel.generators import SeededBuilder
from cora_envs.adapters.parallel.simulator import ParallelSimulator
from cora_envs.errors import UsageError
from cora_envs.imports import search_working_folder
from cora_envs.options import Options, called_with
from cora_envs.protocol import HostEnv
from cora_envs.reading.options import AdapterOptions, taken_options
from cora_envs.reading.probe import declared_limit
from cora_envs.spaces import ForeignSpace

TASKS = ("Foraging-8x8-2p-3f-v3",)
OPEN_ENDED = True
OPTIONS = taken_options(
    *("action_scale", "neighbour_slots", "info_keys", "smac_methods", "workers", "timeout"),
    team_reward=None,
)
PLAIN_ARGUMENTS = frozenset(("max_episode_steps", "sight", "penalty", "force_coop"))
_INSTALL = (
    "Install the package that registers it. Level-based foraging installs with `make gym` in a "
    "checkout, or with:\n  pip install lbforaging"
)


class _Package(NamedTuple):
    """What we know of a package's environments. The defaults are for any other."""

    agent_rewards: bool | None = None
    only_time_is_up: Callable[[ForeignEnv], bool] = lambda env: False
    """For one that reports its step limit as a termination."""
    step_limit: int | None = None
    """For one that has none of its own."""
    has_short_spaces: bool = False
    """Whether masks allow actions that an agent's space lacks, but the longest has."""


_PACKAGES = {
    "lbforaging": _Package(agent_rewards=True, only_time_is_up=lambda env: env.field.any()),
    "rware": _Package(agent_rewards=True, only_time_is_up=lambda env: True),
    # The limit is EPyMARL's. A healer's space lacks its last ally.
    "smaclite": _Package(step_limit=150, has_short_spaces=True),
}
"""They register their ids when they are imported."""


def make(task: str, options: AdapterOptions, /, **arguments: object) -> HostEnv:
    """`task` is `ID`, or `module:ID` with the module that registers it. It gets `arguments`."""
    if ":" in task:
        search_working_folder()
    return adapt(f"gym/{task}", partial(_load, task, arguments, options.max_steps), options)


def adapt(name: str, build: Callable[[], ForeignEnv], options: AdapterOptions) -> HostEnv:
    """Bridge the environments that `build` makes in the workers."""
    return bridged(name, partial(simulator, build), options, _INSTALL, takes_seed=True)


def simulator(
    build: Callable[[], ForeignEnv], options: AdapterOptions, seed: int = 0
) -> ParallelSimulator:
    """One copy, whose constructor draws its random numbers from `seed`."""
    env = GymToParallel(SeededBuilder.build(build, seed), options.smac_methods)
    options = replace(options, max_steps=options.max_steps or env.smac_limit)
    return ParallelSimulator(env, options, env.package.agent_rewards)


class GymToParallel:
    """A reward or a flag may be one for all agents, or one for each.

    An environment that also has SMAC's methods is read by SMAC's conventions: `get_state` is the
    global state, a dead unit sees zeros and can only take action 0, and `episode_limit` truncates.
    """

    def __init__(self, env: ForeignEnv, smac_methods: bool) -> None:
        self.env, self._inner = env, layers_of(env)[0]
        self.package = _PACKAGES.get(type(self._inner).__module__.partition(".")[0], _Package())
        self._action_spaces = _per_agent(env.action_space)
        self._obs_spaces = _per_agent(env.observation_space)
        if self.package.has_short_spaces and smac_methods:
            longest = max(self._action_spaces, key=lambda space: space.n)
            self._action_spaces = [longest] * len(self._action_spaces)
        if len(self._action_spaces) != len(self._obs_spaces):
            raise UsageError(
                f"The env has {len(self._action_spaces)} action spaces but {len(self._obs_spaces)} "
                "observation spaces; it needs one of each for every agent."
            )
        self.agents = self.possible_agents = [f"agent_{i}" for i in range(len(self._obs_spaces))]
        self._all_masks = method_of(self.env, "get_avail_actions")
        self._one_mask = method_of(self.env, "get_avail_agent_actions") if smac_methods else None
        # By itself, `get_state` may be a snapshot to restore the environment from.
        others = self._all_masks or self._one_mask or method_of(self.env, "get_obs")
        self._get_state = method_of(self.env, "get_state") if smac_methods and others else None
        self.smac_limit = self._smac_limit() if self._get_state else None

    def action_space(self, agent: str) -> ForeignSpace:
        return self._action_spaces[self.agents.index(agent)]

    def observation_space(self, agent: str) -> ForeignSpace:
        return self._obs_spaces[self.agents.index(agent)]

    def state(self) -> ArrayLike:
        if self._get_state and not callable(getattr(self._inner, "state", None)):
            return self._get_state()
        return self._inner.state()

    def reset(self, seed: int) -> tuple[dict, dict] | None:
        """None for an older API, which the caller reports."""
        started, self._steps = self.env.reset(seed=seed), 0
        if len(started) != 2 or not _is_info(started[1]):
            return None
        return self._named("observations", started[0]), self._infos(started[1], ended=False)

    def step(self, actions: dict) -> tuple:
        stepped = self.env.step(tuple(actions.values()))
        if len(stepped) != 5:
            return stepped
        obs, reward, terminated, truncated, info = stepped
        self._steps += 1
        rewards = (
            np.ravel(reward).item() if np.size(reward) == 1 else self._spread("rewards", reward)
        )
        if np.all(terminated) and self._only_time_is_up(obs, info):
            terminated, truncated = False, True
        terminations = self._spread("terminations", terminated)
        truncations = self._spread("truncations", truncated)
        ended = all(terminations[name] or truncations[name] for name in self.agents)
        named_obs = {} if ended and obs is None else self._named("observations", obs)
        infos = self._infos(info, ended)
        if self._get_state and not ended:
            dead = [name for name in self.agents if _is_dead(named_obs[name], infos.get(name))]
            if len(dead) < len(self.agents):  # The environment says when the episode ends.
                terminations |= dict.fromkeys(dead, True)
        return named_obs, rewards, terminations, truncations, infos

    def close(self) -> None:
        if hasattr(self.env, "close"):
            self.env.close()

    def _smac_limit(self) -> int | None:
        layers, get_env_info = layers_of(self.env), method_of(self.env, "get_env_info")
        limit = declared_limit(layers, ["episode_limit"])
        if limit is None and get_env_info:
            limit = get_env_info().get("episode_limit")
        if limit is None and self.package.step_limit:
            limit = declared_limit(layers, ["_max_episode_steps"]) or self.package.step_limit
        return limit

    def _only_time_is_up(self, obs: Sequence | None, info: object) -> bool:
        if self._get_state and isinstance(info, Mapping):
            at_limit = self.smac_limit is not None and self._steps >= self.smac_limit
            undecided = not info.get("battle_won") and obs is not None and any(map(np.any, obs))
            return bool(info.get("episode_limit", at_limit and undecided))
        return self.package.only_time_is_up(self._inner)

    def _spread(self, what: str, values: ArrayLike) -> dict[str, Any]:
        listed = np.ravel(values).tolist()
        return self._named(what, listed * len(self.agents) if len(listed) == 1 else listed)

    def _named(self, what: str, values: Sequence) -> dict[str, Any]:
        if len(values) != len(self.agents):
            raise UsageError(f"The env gave {len(values)} {what} for {len(self.agents)} agents.")
        return dict(zip(self.agents, values, strict=True))

    def _infos(self, info: Mapping | Sequence | None, ended: bool) -> dict[str, Any]:
        """Each agent's info with its mask, and the team's under `__all__`."""
        if isinstance(info, Sequence):
            infos, masks = self._named("infos", info), None
        else:
            infos, masks = {"__all__": info}, info.get("action_mask") if info else None
        if ended:  # A finished environment need not have masks.
            return infos
        if masks is None and self._all_masks:
            masks = self._all_masks()
        elif masks is None and self._one_mask:
            masks = [self._one_mask(index) for index in range(len(self.agents))]
        if masks is not None:
            for name, mask in self._named("action masks", masks).items():
                infos[name] = {"action_mask": mask, **(infos.get(name) or {})}
        return infos


def _per_agent(space: ForeignSpace) -> list[ForeignSpace]:
    if not isinstance(space, tuple | list) and type(space).__name__ != "Tuple":
        raise UsageError(
            f"A Gymnasium env needs Tuple spaces with an entry for each agent, not {space}. "
            "One with agents by name can come as a PettingZoo environment."
        )
    return list(space)


def _is_info(info: object) -> bool:
    if isinstance(info, tuple | list):
        return all(isinstance(each, Mapping) for each in info)
    return isinstance(info, Mapping)


def _is_dead(obs: ArrayLike, info: Mapping | None) -> bool:
    mask = info.get("action_mask") if info else None
    return mask is not None and bool(mask[0]) and not np.any(mask[1:]) and not np.any(obs)


def _load(task: str, arguments: Options, max_steps: int | None) -> ForeignEnv:
    import gymnasium

    for package in _PACKAGES:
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

"""A Gymnasium environment with Tuple spaces, an entry for each agent, in the parallel API."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cora_envs.adapters.parallel.building import ForeignEnv, layers_of
from cora_envs.adapters.spaces.observations import Space
from cora_envs.common.limits import declared_limit
from cora_envs.errors import UsageError
from cora_envs.protocol import TeamReward

# SMAClite sets no limit of its own. This is EPyMARL's.
_SMACLITE_STEPS = 150


class GymToParallel:
    """A reward or a flag may be one for all agents, or one for each.

    An environment that also has SMAC's methods is read by SMAC's conventions: `get_state` is the
    global state, a dead unit sees zeros and can only take action 0, and `episode_limit` truncates.
    """

    def __init__(self, env: ForeignEnv, team_reward: TeamReward, smac_methods: bool = True) -> None:
        self.env, self._inner = env, layers_of(env)[0]
        self._package = type(self._inner).__module__.partition(".")[0]
        self._action_spaces = _per_agent(env.action_space)
        self._obs_spaces = _per_agent(env.observation_space)
        if self._package == "smaclite" and smac_methods:
            # A healer's space lacks its last ally, whom its mask allows and `step` accepts.
            longest = max(self._action_spaces, key=lambda space: space.n)
            self._action_spaces = [longest] * len(self._action_spaces)
        if len(self._action_spaces) != len(self._obs_spaces):
            raise UsageError(
                f"The env has {len(self._action_spaces)} action spaces but {len(self._obs_spaces)} "
                "observation spaces; it needs one of each for every agent."
            )
        self.agents = self.possible_agents = [f"agent_{i}" for i in range(len(self._obs_spaces))]
        self._share_of_one_reward = 1 / len(self.agents) if team_reward == "sum" else 1
        self._all_masks = self._method("get_avail_actions")
        self._one_mask = self._method("get_avail_agent_actions") if smac_methods else None
        # By itself, `get_state` may be a snapshot to restore the environment from.
        others = self._all_masks or self._one_mask or self._method("get_obs")
        self._get_state = self._method("get_state") if smac_methods and others else None
        self.smac_limit = self._smac_limit() if self._get_state else None
        self.has_agent_rewards: bool | None = True if self._package == "lbforaging" else None
        """None while only a trial can tell."""

    def action_space(self, agent: str) -> Space:
        return self._action_spaces[self.agents.index(agent)]

    def observation_space(self, agent: str) -> Space:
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
        if np.size(reward) == 1:
            reward = float(np.ravel(reward)[0]) * self._share_of_one_reward
            self.has_agent_rewards = False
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
        return named_obs, self._spread("rewards", reward), terminations, truncations, infos

    def close(self) -> None:
        if hasattr(self.env, "close"):
            self.env.close()

    def _method(self, name: str) -> Callable | None:
        """The outermost layer's. Gymnasium's wrappers do not pass attributes on."""
        inner, *layers = layers_of(self.env)
        return next(filter(callable, (getattr(x, name, None) for x in (*layers, inner))), None)

    def _smac_limit(self) -> int | None:
        layers, get_env_info = layers_of(self.env), self._method("get_env_info")
        limit = declared_limit(layers, ["episode_limit"])
        if limit is None and get_env_info:
            limit = get_env_info().get("episode_limit")
        if limit is None and self._package == "smaclite":
            limit = declared_limit(layers, ["_max_episode_steps"]) or _SMACLITE_STEPS
        return limit

    def _only_time_is_up(self, obs: Sequence | None, info: object) -> bool:
        """These report their step limits as terminations."""
        if self._get_state and isinstance(info, Mapping):
            at_limit = self.smac_limit is not None and self._steps >= self.smac_limit
            undecided = not info.get("battle_won") and obs is not None and any(map(np.any, obs))
            return bool(info.get("episode_limit", at_limit and undecided))
        if self._package == "lbforaging":
            return bool(self._inner.field.any())
        return self._package == "rware"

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


def _per_agent(space: Space) -> list[Space]:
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

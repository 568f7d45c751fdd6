"""A PettingZoo AEC environment, stepped a whole cycle at a time.

PettingZoo's own conversion observes every agent twice a cycle, and stops at an agent that has
ended but is not the next to move.
"""

import copy
from collections.abc import Hashable
from typing import Any

import numpy as np

from cora_envs.adapters.parallel.building import ForeignEnv
from cora_envs.errors import UsageError


class AECToParallel:
    """Follows the parallel API."""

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

    def __getattr__(self, name: str) -> Any:
        return getattr(self.env, name)

    def reset(self, seed: int) -> tuple[dict, dict]:
        self.env.reset(seed=seed)
        obs, _, _, infos = self._after_cycle()
        return obs, infos

    def step(self, actions: dict) -> tuple[dict, dict, dict, dict, dict]:
        env, waiting = self.env, dict(actions)
        rewards: dict[Hashable, float] = {}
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
            for each, reward in env.rewards.items():
                rewards[each] = rewards.get(each, 0) + reward
        obs, terminations, truncations, infos = self._after_cycle()
        return obs, rewards, terminations, truncations, infos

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


def _copied(obs: object) -> object:
    if isinstance(obs, np.ndarray):
        return obs.copy()
    if type(obs) is dict:
        return {key: _copied(value) for key, value in obs.items()}
    return copy.deepcopy(obs)

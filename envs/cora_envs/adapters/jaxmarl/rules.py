"""What JaxMARL's API does not say: the team, the time-outs, and whether rewards are shared.

For its own environments these are read from their source. For any other they are found by trial.
"""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.adapters.spaces.observations import Nested
from cora_envs.common.limits import declared_limit
from cora_envs.errors import opponents_refused
from cora_envs.protocol import EnvState

MultiAgentEnv: TypeAlias = Any
"""An environment with JaxMARL's API, which need not inherit from JaxMARL's class."""

_LIMITS = ("max_steps", "episode_length")
_NEVER = 2**30
_WITH_ONE_REWARD = {
    *("SimpleSpeakerListenerMPE", "Overcooked", "OvercookedV2", "Hanabi", "SwitchRiddle"),
    *("MABraxEnv", "EnemySMAX"),
}


class Transition(NamedTuple):
    key: Array
    before: EnvState
    actions: dict[Hashable, Nested]
    after: EnvState
    steps: Array


@dataclass(frozen=True)
class Rules:
    env: MultiAgentEnv
    """The environment to step. It keeps to JaxMARL's API, and never resets."""
    team: list[Hashable]
    """The agents that learn. The environment ignores the actions of any others."""
    limit: int | None
    """The environment's own step limit."""
    is_final: Callable[[Transition], Array | bool] | None = None
    """Whether an episode that ends at or after `limit` would have ended anyway. None: test it."""
    notices: tuple[str, ...] = ()
    has_agent_rewards: bool | None = None
    """Whether the agents' rewards can differ. None: test it."""


def rules_of(env: MultiAgentEnv, one_team: bool) -> Rules:
    from jaxmarl import environments

    # A subclass keeps its parent's team and API, but may end its episodes in other ways.
    kinds = {kind.__name__ for kind in type(env).__mro__ if _is_jaxmarls(kind)}
    rules = Rules(env, list(env.agents), declared_limit([env], _LIMITS))
    if "SimpleFacmacMPE" in kinds and not one_team:
        rules = replace(rules, team=list(env.adversaries))  # The prey follow a script.
    elif sides := _sides(env, kinds):
        if not one_team:
            raise opponents_refused(sides)
        rules = replace(rules, notices=(f"The team's reward counts both sides: {sides}.",))
    if _is_jaxmarls(type(env)):
        rules = replace(rules, has_agent_rewards=_has_agent_rewards(env, kinds, rules.team))
    if isinstance(env, environments.MultiAgentEnv) and (
        type(env).step is not environments.MultiAgentEnv.step
    ):
        notice = "It has a `step` of its own, but only its `step_env` is called."
        rules = replace(rules, notices=(*rules.notices, notice))
    if "MABraxEnv" in kinds:
        return _robot(rules)
    if kinds & {"CoinGame", "InTheGrid", "InTheGrid_2p", "InTheMatrix"}:
        # A set number of rounds is the game itself, and the last state is lost to the next round.
        limit = env.num_inner_steps * env.num_outer_steps
        stepped = env if "CoinGame" in kinds else _Storm(env, "InTheGrid_2p" in kinds)
        return replace(rules, env=stepped, limit=limit, is_final=lambda _: True)
    if "Hanabi" in kinds:
        # A turn uses up a card or a hint, and a card gives back one hint at most.
        limit = 2 * (int(env.deck_size) + env.num_agents) + env.max_info_tokens
        return replace(rules, limit=limit, is_final=lambda _: True)
    if "EnemySMAX" in kinds:
        return replace(rules, is_final=lambda step: _battle_is_over(env, step.after))
    if _is_jaxmarls(type(env)) and kinds & {"SimpleMPE", "Overcooked", "OvercookedV2"}:
        return replace(rules, is_final=lambda _: False)
    return rules


def ends_without_the_clock(
    env: MultiAgentEnv, example: Transition
) -> Callable[[Transition], Array | bool]:
    """Takes the step again in a copy with no limit. XLA shares the work of the two."""

    def ends(env: MultiAgentEnv, step: Transition) -> Array:
        return env.step_env(step.key, step.before, step.actions)[3]["__all__"]

    try:
        unlimited = copy.copy(env)
        for name in _LIMITS:
            if getattr(env, name, None) is not None:
                setattr(unlimited, name, _NEVER)
        programs = [
            jax.make_jaxpr(lambda step, e=e: ends(e, step))(example) for e in (env, unlimited)
        ]
    except Exception:  # Such as an array whose size is the limit.
        return lambda _: False
    if str(programs[0]) == str(programs[1]):  # It keeps its limit somewhere else too.
        return lambda _: False
    return lambda step: ends(unlimited, step)


def _is_jaxmarls(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "jaxmarl"


def _has_agent_rewards(env: MultiAgentEnv, kinds: set[str], team: list[Hashable]) -> bool | None:
    if kinds & {"SimpleSpreadMPE", "SimpleReferenceMPE"}:
        return bool(env.local_ratio > 0) and len(team) > 1
    if "JaxNav" in kinds:
        return bool(env.rew_lambda > 0) and len(team) > 1
    if "SimpleFacmacMPE" in kinds:
        return len(team) > len(env.adversaries)
    if kinds & _WITH_ONE_REWARD:
        return False
    return True if kinds & {"InTheGrid", "InTheGrid_2p", "InTheMatrix"} else None


def _sides(env: MultiAgentEnv, kinds: set[str]) -> str | None:
    if "SMAX" in kinds:
        return "the allies play against the enemies (HeuristicEnemySMAX scripts those)"
    against = getattr(env, "adversaries", None) if "SimpleMPE" in kinds else None
    if against and len(against) < len(env.agents):
        return f"{', '.join(against)} play against the rest"
    return None


def _battle_is_over(env: MultiAgentEnv, state: EnvState) -> Array:
    alive = state.state.unit_alive
    return ~(alive[: env.num_allies].any() & alive[env.num_allies :].any())


def _robot(rules: Rules) -> Rules:
    env = copy.copy(rules.env)
    if env.auto_reset:
        env.env = env.env.env  # Brax's wrapper puts the first state in place of the last.
    return replace(
        rules,
        env=env,
        limit=-(-env.episode_length // env.action_repeat),
        is_final=lambda step: step.after.info["truncation"] == 0,
    )


class _Storm:
    """STORM's three environments take and give arrays and tuples in place of dictionaries."""

    def __init__(self, env: MultiAgentEnv, takes_tuple: bool) -> None:
        self._env, self._takes_tuple = env, takes_tuple
        self.agents, self.action_space = env.agents, env.action_space

    def reset(self, key: Array) -> tuple[dict, EnvState]:
        obs, state = self._env.reset(key)
        return self._by_agent(obs), state

    def step_env(self, key: Array, state: EnvState, actions: dict) -> tuple:
        given = tuple(actions[agent] for agent in self.agents) if self._takes_tuple else actions
        obs, state, rewards, dones, info = self._env.step_env(key, state, given)
        rewards = {agent: jnp.asarray(rewards[agent]) for agent in self.agents}
        return self._by_agent(obs), state, rewards, dones, info

    def _by_agent(self, obs: Nested) -> dict:
        if isinstance(obs, dict):
            views, inventories = obs["observations"], obs["inventory"].T
            obs = [{"observation": views[i], "inventory": inventories[i]} for i in self.agents]
        return {agent: obs[agent] for agent in self.agents}

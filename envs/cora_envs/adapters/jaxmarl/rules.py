"""What JaxMARL's API does not say: the team, the time-outs, and whether rewards are shared.

For its own environments these are read from their source, and declared here.
"""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from cora_envs.protocol import EnvState
from cora_envs.reading.probe import against_the_rest, declared_limit
from cora_envs.spaces import Nested

MultiAgentEnv: TypeAlias = Any
"""An environment with JaxMARL's API, which need not inherit from JaxMARL's class."""

LIMIT_NAMES = ("max_steps", "episode_length")


class Transition(NamedTuple):
    key: Array
    before: EnvState
    actions: dict[Hashable, Nested]
    after: EnvState


@dataclass(frozen=True)
class Rules:
    """The defaults are those of an environment that we do not know."""

    env: MultiAgentEnv
    """The environment to step. It keeps to JaxMARL's API, and never resets."""
    agent_rewards: bool | None = None
    """Whether the agents' rewards can differ. None: the probe tells."""
    limit: int | None = None
    """The environment's own step limit, where none of `LIMIT_NAMES` holds it."""
    is_final: Callable[[Transition], Array | bool] | None = None
    """Whether an episode that ends at its limit would have ended anyway. None: it is tried."""
    sides: str = ""
    """Who opposes whom."""
    team: list[Hashable] | None = None
    """The agents that learn, if the environment scripts the others."""
    is_won: Callable[[EnvState], Array] | None = None
    """For a game whose `info` does not report its wins."""
    has_masks: bool = True
    """Whether `get_avail_actions` gives masks."""
    step_draws: bool = True
    """Whether a step depends on its key."""
    is_flat: bool = False
    """Whether it is known to have no layout, so that it need not be played for one."""


def _always(step: Transition) -> bool:
    return True


def _never(step: Transition) -> bool:
    return False


def _particles(env: MultiAgentEnv, agent_rewards: bool | None = None) -> Rules:
    sides = against_the_rest(getattr(env, "adversaries", ()), len(env.agents))
    return Rules(env, agent_rewards, is_final=_never, sides=sides)


def _team_of_particles(env: MultiAgentEnv, agent_rewards: bool) -> Rules:
    """They use the key only for noise, which is usually multiplied by 0."""
    is_noisy = bool(env.u_noise.any() or env.c_noise.any())
    return Rules(env, agent_rewards, is_final=_never, step_draws=is_noisy)


def _hanabi(env: MultiAgentEnv) -> Rules:
    """No game outlasts its cards: each is played or discarded once, and buys at most one hint."""
    return Rules(env, False, 2 * (env.deck_size + env.num_agents) + env.max_info_tokens, _always)


def _navigation(env: MultiAgentEnv) -> Rules:
    """JaxNav's own `get_avail_actions` gives two ones, whatever the actions are."""
    return Rules(env, env.rew_lambda > 0, has_masks=not is_jaxmarls(env.get_avail_actions))


def _rounds(env: MultiAgentEnv, stepped: MultiAgentEnv, agent_rewards: bool | None) -> Rules:
    """A set number of rounds is the game itself, and the last state is lost to the next round."""
    return Rules(stepped, agent_rewards, env.num_inner_steps * env.num_outer_steps, _always)


def _battle(env: MultiAgentEnv) -> Rules:
    def survivors(state: EnvState) -> tuple[Array, Array]:
        alive = state.state.unit_alive
        return alive[: env.num_allies].any(), alive[env.num_allies :].any()

    def is_won(state: EnvState) -> Array:
        allies, enemies = survivors(state)
        return allies & ~enemies

    def is_over(step: Transition) -> Array:
        return ~jnp.logical_and(*survivors(step.after))

    return Rules(env, agent_rewards=False, is_final=is_over, is_won=is_won)


def _robot(robot: MultiAgentEnv) -> Rules:
    env = copy.copy(robot)
    if env.auto_reset:
        env.env = env.env.env  # Brax's wrapper puts the first state in place of the last.
    limit = -(-env.episode_length // env.action_repeat)
    return Rules(
        env, False, limit, is_flat=True, is_final=lambda step: step.after.info["truncation"] == 0
    )


def _storm(env: MultiAgentEnv, takes_tuple: bool = False) -> Rules:
    """Its agents see grids, and its step is far too slow to play in search of a layout."""
    return replace(_rounds(env, _Storm(env, takes_tuple), agent_rewards=True), is_flat=True)


_GAMES: dict[str, Callable[[MultiAgentEnv], Rules]] = {
    "SimpleMPE": _particles,
    "SimpleSpreadMPE": lambda env: _team_of_particles(env, env.local_ratio > 0),
    "SimpleReferenceMPE": lambda env: _team_of_particles(env, env.local_ratio > 0),
    "SimpleSpeakerListenerMPE": lambda env: _team_of_particles(env, agent_rewards=False),
    "SimpleFacmacMPE": lambda env: replace(_particles(env, False), team=list(env.adversaries)),
    "SMAX": lambda env: Rules(
        env, sides="the allies play against the enemies (HeuristicEnemySMAX scripts those)"
    ),
    "EnemySMAX": _battle,
    "MABraxEnv": _robot,
    "Overcooked": lambda env: Rules(env, agent_rewards=False, is_final=_never),
    "OvercookedV2": lambda env: Rules(env, agent_rewards=False, is_final=_never),
    # The last day is a rule of the riddle.
    "SwitchRiddle": lambda env: Rules(env, agent_rewards=False, is_final=_always),
    "HanabiEnv": lambda env: replace(_hanabi(env), is_flat=True),
    "JaxNav": _navigation,
    "CoinGame": lambda env: _rounds(env, env, agent_rewards=None),
    "InTheGrid": _storm,
    "InTheGrid_2p": lambda env: _storm(env, takes_tuple=True),
    "InTheMatrix": _storm,
}
"""By the name of JaxMARL's class. An environment has the entry of its nearest base."""


def is_jaxmarls(definition: Callable) -> bool:
    return definition.__module__.partition(".")[0] == "jaxmarl"


def rules_of(env: MultiAgentEnv, one_team: bool) -> Rules:
    names = [kind.__name__ for kind in type(env).__mro__ if is_jaxmarls(kind)]
    rules = next((_GAMES[name] for name in names if name in _GAMES), Rules)(env)
    if rules.team and one_team:
        rules = replace(rules, team=None, agent_rewards=True)
    elif rules.team:
        rules = replace(rules, sides="")
    if not is_jaxmarls(type(env)):  # A subclass may pay and end its episodes in other ways.
        is_final = None if rules.is_final is _never else rules.is_final
        rules = replace(rules, agent_rewards=None, is_final=is_final, step_draws=True)
    return replace(rules, limit=rules.limit or declared_limit([env], LIMIT_NAMES))


class _Storm:
    """STORM's three environments take and give arrays and tuples in place of dictionaries."""

    def __init__(self, env: MultiAgentEnv, takes_tuple: bool = False) -> None:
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

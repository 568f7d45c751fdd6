"""JaxMARL's `HeuristicEnemySMAX` with discrete actions, through its own functions."""

from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.imports import quietly
from cora_envs.protocol import EnvSpec, EnvState, Observation, Outcome
from cora_envs.tasks.smax.scenarios import SCENARIOS, UNITS, Traits
from cora_envs.tasks.smax.state import draw_battle, outcome_of, unit_lists

SmaxEnv: TypeAlias = Any
"""JaxMARL's `HeuristicEnemySMAX`, which takes seconds to import."""
_Tree = TypeVar("_Tree")

_TABLES = Traits(
    *("unit_type_velocities", "unit_type_attacks", "unit_type_attack_ranges"),
    *("unit_type_sight_ranges", "unit_type_radiuses", "unit_type_health"),
    "unit_type_weapon_cooldowns",
)


def jaxmarl_env(task: str) -> SmaxEnv:
    with quietly():
        from jaxmarl.environments import smax

    allies, enemies, _, units = SCENARIOS[task]
    if units is UNITS:
        options = {"scenario": smax.map_name_to_scenario(task)}
    else:
        types = jnp.array(allies + enemies, jnp.uint8)
        options = {
            "scenario": smax.smax_env.Scenario(types, len(allies), len(enemies), False, False),
            "unit_type_names": list(units),
            "unit_type_shorthands": [name[:2] for name in units],
            **dict(zip(_TABLES, jnp.array(list(units.values()), float).T, strict=True)),
        }
    return smax.HeuristicEnemySMAX(
        see_enemy_actions=True, walls_cause_death=True, attack_mode="closest", **options
    )


class StockSmax:
    def __init__(self, env: SmaxEnv) -> None:
        self.env = env
        self.tables = Traits(*(np.asarray(getattr(env, name), np.float32) for name in _TABLES))
        n, listed = env.num_allies, env.observation_type == "unit_list" and env.num_allies > 1
        self.spec = EnvSpec(
            (env.obs_size,) * n,
            (env.num_ally_actions,) * n,
            env.state_size,
            env.max_steps + 1,
            has_wins=True,
            entities=unit_lists(n, env.num_enemies, env.obs_size) if listed else None,
        )

    def reset(self, key: Array) -> EnvState:
        return _single_precision(self.env.reset(key)[1])

    def step(self, key: Array, state: EnvState, actions: Array) -> tuple[EnvState, Outcome]:
        named = dict(zip(self.env.agents, actions, strict=True))
        _, state, rewards, _, _ = self.env.step_env(key, state, named)
        outcome = outcome_of(state.state, self.spec.num_agents, rewards[self.env.agents[0]])
        return _single_precision((state, outcome))

    def observe(self, state: EnvState) -> Observation:
        agents = self.env.agents
        obs, masks = self.env.get_obs(state), self.env.get_avail_actions(state)
        return Observation(
            jnp.stack([obs[agent] for agent in agents]).astype(jnp.float32),
            self.env.get_world_state(state).astype(jnp.float32),
            jnp.stack([masks[agent] for agent in agents]).astype(bool),
            state.state.unit_alive[: len(agents)],
        )

    def draw(self, states: EnvState) -> list[np.ndarray]:
        return draw_battle(states.state, self.spec.num_agents, self.tables)


def _single_precision(tree: _Tree) -> _Tree:
    """Also drops weak types, which would make a loop over steps trace twice."""
    kinds = {"f": jnp.float32, "i": jnp.int32}
    return jax.tree.map(lambda x: x.astype(kinds.get(x.dtype.kind, x.dtype)), tree)

"""SMAX as whole-array operations, without JaxMARL.

Given the same random numbers it plays the same episode as JaxMARL. It draws them in one call,
where JaxMARL hashes a key for each unit and tick, so a key does not give the same numbers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.protocol import EnvSpec, Observation, Outcome
from cora_envs.tasks.smax import rules
from cora_envs.tasks.smax.rules import EnemyPlans, Units, across_lanes
from cora_envs.tasks.smax.scenarios import (
    LAST_STEP,
    MAP_SIZE,
    MOVES,
    SCENARIOS,
    TICK,
    TICKS,
    Scenario,
    Traits,
)
from cora_envs.tasks.smax.state import (
    Battle,
    EnemyMemory,
    State,
    draw_battle,
    observe,
    outcome_of,
    unit_lists,
)

_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], np.float32) * MAP_SIZE


class StepNoise(NamedTuple):
    uniform: Array
    """[enemy], in [0, 1): picks the ally to chase."""
    delays: Array
    """[tick, unit], or [1, unit] for all ticks: they lengthen the reloads."""


class Start(NamedTuple):
    positions: Array
    """[unit, 2], before units that overlap are pushed apart."""
    types: Array


class TunedSmax:
    """It follows `PredrawsNoise`."""

    def __init__(self, task: str) -> None:
        self.scenario = SCENARIOS[task]
        allies, enemies, _, kinds = self.scenario
        self.tables = Traits(*np.array(list(kinds.values()), np.float32).T)
        self._allies, self._units = len(allies), len(allies + enemies)
        obs_size = (self._units - 1) * (7 + len(kinds)) + 4 + len(kinds)
        self.spec = EnvSpec(
            (obs_size,) * len(allies),
            (MOVES + len(enemies),) * len(allies),
            self._units * (6 + len(kinds)),
            LAST_STEP + 1,
            has_wins=True,
            entities=unit_lists(len(allies), len(enemies), obs_size),
        )

    def reset(self, key: Array) -> State:
        return self.reset_with(self.reset_noise(key))

    def step(self, key: Array, state: State, actions: Array) -> tuple[State, Outcome]:
        return self.step_with(self.step_noise(key), state, actions)

    def observe(self, state: State) -> Observation:
        types, kinds = self._types(state.state.unit_types), len(self.scenario.units)
        return observe(state.state, self._allies, self._traits(types), types, kinds)

    def draw(self, states: State) -> list[np.ndarray]:
        return draw_battle(states.state, self._allies, self.tables)

    def reset_noise(self, key: Array) -> Start:
        draws = jax.random.uniform(key, (_draws_needed(self.scenario),), jnp.float32)
        return Start(*_line_up(self.scenario, draws))

    def reset_with(self, start: Start) -> State:
        units, enemies, types = self._units, len(self.scenario.enemies), self._types(start.types)
        traits, alive = self._traits(types), jnp.ones(units, bool)
        x, y = across_lanes(rules.push_apart)(*start.positions.T, traits.radius, alive)
        battle = Battle(
            done=jnp.array(False),
            step=jnp.int32(0),
            unit_positions=jnp.stack([x, y], -1),
            unit_alive=alive,
            unit_teams=jnp.float32(np.arange(units) >= self._allies),
            unit_health=traits.full_health,
            unit_types=jnp.asarray(types),
            unit_weapon_cooldowns=jnp.zeros(units, jnp.float32),
            prev_movement_actions=jnp.zeros((units, 2), jnp.float32),
            prev_attack_actions=jnp.zeros(units, jnp.int32),
        )
        memory = EnemyMemory(jnp.zeros((enemies, 2), jnp.float32), jnp.full(enemies, -1, jnp.int32))
        return State(battle, memory)

    def step_noise(self, key: Array) -> StepNoise:
        draws = jax.random.uniform(key, (2 * self._units - self._allies,), jnp.float32)
        # No unit reloads fast enough to fire twice in a step, so one delay serves all its ticks.
        return StepNoise(draws[self._units :], (3 * draws[None, : self._units] - 1) * TICK)

    def step_with(self, noise: StepNoise, state: State, actions: Array) -> tuple[State, Outcome]:
        battle, memory, n = state.state, state.enemy_policy_state, self._allies
        traits = self._traits(self._types(battle.unit_types))
        (x, y), (goal_x, goal_y) = battle.unit_positions.T, memory.default_target.T
        units = Units(x, y, battle.unit_health, battle.unit_weapon_cooldowns)
        plans = EnemyPlans(goal_x, goal_y, memory.last_attacked_enemy)
        actions = jnp.asarray(actions, jnp.int32)
        units, plans, actions = across_lanes(_play)(units, traits, plans, actions, noise)
        alive = units.health > 0
        allies, enemies = alive[:n].any(), alive[n:].any()
        damage = ((battle.unit_health - units.health) / traits.full_health)[n:].mean()
        battle = battle._replace(
            unit_positions=jnp.stack([units.x, units.y], -1),
            unit_alive=alive,
            unit_health=units.health,
            unit_weapon_cooldowns=units.cooldown,
            prev_movement_actions=jnp.stack(rules.headings(actions), -1),
            prev_attack_actions=jnp.where(actions >= MOVES, actions, 0),
            done=~(allies & enemies) | (battle.step >= LAST_STEP),
            step=battle.step + 1,
        )
        memory = EnemyMemory(jnp.stack([plans.goal_x, plans.goal_y], -1), plans.victim)
        return State(battle, memory), outcome_of(battle, n, damage + (allies & ~enemies))

    def _types(self, stored: Array) -> Array | np.ndarray:
        """As constants where the map fixes them."""
        allies, enemies, generated, _ = self.scenario
        return stored if generated else np.array(allies + enemies, np.uint8)

    def _traits(self, types: Array | np.ndarray) -> Traits:
        if isinstance(types, np.ndarray):
            return Traits(*(jnp.asarray(table[types]) for table in self.tables))
        return Traits(*(jnp.asarray(table)[types] for table in self.tables))


def _play(
    units: Units, traits: Traits, plans: EnemyPlans, actions: Array, noise: StepNoise
) -> tuple[Units, EnemyPlans, Array]:
    """One step on [unit, lane] arrays. It also returns the actions of both sides."""
    allies = len(actions)
    enemy_actions, plans = rules.enemy_actions(units, traits, plans, noise.uniform)
    actions = jnp.concatenate([actions, enemy_actions])
    delays = jnp.broadcast_to(noise.delays, (TICKS, *actions.shape))
    return rules.fight(allies, units, traits, actions, delays), plans, actions


def _draws_needed(scenario: Scenario) -> int:
    units = len(scenario.allies + scenario.enemies)
    return 3 * units + 6 if scenario.generated else 2 * units


def _line_up(scenario: Scenario, draws: Array) -> tuple[Array, Array]:
    """Positions [unit, 2], which may overlap, and types [unit], from draws uniform in [0, 1)."""
    n, types = len(scenario.allies), np.array(scenario.allies + scenario.enemies, np.uint8)
    is_enemy = (np.arange(len(types)) >= n)[:, None]
    spots, draws = draws[: 2 * len(types)].reshape(-1, 2), draws[2 * len(types) :]
    scatter = 4 * spots - 2
    if not scenario.generated:  # Each side is in the middle of its half of the map.
        middles = np.where(is_enemy, [0.75, 0.5], [0.25, 0.5]).astype(np.float32)
        return scatter + MAP_SIZE * middles, jnp.asarray(types)

    kinds, groups, nearness, (layout, side) = jnp.split(draws, [n, 2 * n, 2 * n + 4])
    x, y = spots[:n, 0] * (MAP_SIZE / 2), spots[:n, 1] * MAP_SIZE
    mirrored = jnp.concatenate([jnp.stack([x, y], -1), jnp.stack([MAP_SIZE - x, y], -1)])
    # Or one side is in the centre, and the other in four groups, each on the way to a corner.
    camps = _CORNERS + nearness[:, None] * (MAP_SIZE / 2 - _CORNERS)
    outside = jnp.tile(camps[(4 * groups).astype(jnp.int32)], (2, 1))
    surrounded = jnp.where(is_enemy == (side < 0.5), outside, MAP_SIZE / 2) + scatter
    drawn_types = jnp.tile((len(scenario.units) * kinds).astype(jnp.uint8), 2)
    return jnp.where(layout < 0.5, surrounded, mirrored), drawn_types

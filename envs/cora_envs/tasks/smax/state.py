"""A battle's state, and what the allies, the critics and a viewer see of it.

The state's names, shapes and types are JaxMARL's, and checkpoints hold them. The observations have
JaxMARL's layout.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.entities import Entities, Group, Link
from cora_envs.protocol import Observation, Outcome
from cora_envs.tasks.canvas import Canvas
from cora_envs.tasks.smax.rules import on_cpu
from cora_envs.tasks.smax.scenarios import MAP_SIZE, MOVES, Traits

_FAR = 1e6
"""Where the dead are put: out of everyone's sight."""
_HEALTH, _POSITION, _LAST_ATTACK = 0, (1, 2), 5


class Battle(NamedTuple):
    """Arrays [unit, ...], with the allies first."""

    done: Array
    step: Array
    unit_positions: Array
    unit_alive: Array
    unit_teams: Array
    unit_health: Array
    unit_types: Array
    unit_weapon_cooldowns: Array
    prev_movement_actions: Array
    prev_attack_actions: Array


class EnemyMemory(NamedTuple):
    default_target: Array
    last_attacked_enemy: Array


class State(NamedTuple):
    state: Battle
    enemy_policy_state: EnemyMemory


def outcome_of(battle: Battle, allies: int, reward: Array) -> Outcome:
    """A battle terminates when a side is dead, and is won if only the enemies are."""
    ours, theirs = battle.unit_alive[:allies].any(), battle.unit_alive[allies:].any()
    decided = ~(ours & theirs)
    return Outcome(reward, decided, battle.done & ~decided, ours & ~theirs)


def draw_battle(battle: Battle, allies: int, tables: Traits) -> list[np.ndarray]:
    """Allies in blue and enemies in red, with their health and their targets, over [time, ...]."""
    low, high = battle.unit_positions.min((0, 1)), battle.unit_positions.max((0, 1))
    radii = tables.radius[battle.unit_types]
    health = battle.unit_health / tables.full_health[battle.unit_types]
    frames = []
    for t, positions in enumerate(battle.unit_positions):
        canvas = Canvas((low + high) / 2, float((high - low).max()) / 2 + 2)
        living = np.flatnonzero(battle.unit_alive[t])
        for unit in living:
            if (aim := battle.prev_attack_actions[t, unit] - MOVES) >= 0:
                target = allies + aim if unit < allies else allies - 1 - aim
                canvas.line(positions[unit], positions[target], 0.05, "#bbbbbb")
        for unit in living:
            radius = radii[t, unit]
            canvas.disc(positions[unit], radius, "#1f77b4" if unit < allies else "#d62728")
            x, y = positions[unit] + [-radius, radius + 0.2]
            canvas.line((x, y), (x + 2 * radius * health[t, unit], y), 0.15, "#2ca02c")
        frames.append(canvas.finish(f"step {battle.step[t]}"))
    return frames


def observe(
    battle: Battle, allies: int, traits: Traits, types: Array | np.ndarray, kinds: int
) -> Observation:
    """`traits` and `types` are [unit], and `kinds` is the number of unit types."""
    alive, positions = battle.unit_alive, battle.unit_positions
    is_enemy = np.arange(len(alive)) >= allies
    kind = jax.nn.one_hot(types, kinds, dtype=jnp.float32)
    health = (battle.unit_health / traits.full_health)[:, None]
    cooldown = battle.unit_weapon_cooldowns[:, None]
    reloading = jnp.clip(cooldown / traits.reload[:, None], 0, 1)
    last_action = MOVES - 1 + np.where(is_enemy, allies, is_enemy.sum()).astype(np.float32)
    aim = (battle.prev_attack_actions.astype(jnp.float32) / last_action)[:, None]

    def of_living(*features: Array) -> Array:
        return jnp.where(alive[:, None], jnp.concatenate(features, -1), 0)

    shown = [health, positions, battle.prev_movement_actions, aim, reloading, kind]
    own = of_living(health, positions / MAP_SIZE, reloading, kind)[:allies]
    agents = _views(battle, jnp.concatenate(shown, -1), own, traits.sight[:allies, None])
    world = of_living(health, positions, cooldown, kind).ravel()
    world = jnp.concatenate([world, is_enemy, types], dtype=jnp.float32)

    dx, dy = (axis[allies:] - axis[:allies, None] for axis in positions.T)
    in_reach = jnp.sqrt(dx**2 + dy**2) < traits.reach[:allies, None]
    can_move = alive[:allies, None] | (np.arange(MOVES) == MOVES - 1)
    can_shoot = in_reach & alive[allies:] & alive[:allies, None]
    return Observation(agents, world, jnp.concatenate([can_move, can_shoot], -1), alive[:allies])


def _views(battle: Battle, shown: Array, own: Array, sight: Array) -> Array:
    """For each ally, the rows of `shown` of the others in its sight, and then its row of `own`.

    It works on whole flat rows, which a CPU vectorises; a unit's 13 features are too few for that.
    """
    (allies, own_size), (units, width) = own.shape, shown.shape
    alive, positions = battle.unit_alive, battle.unit_positions
    size = (units - 1) * width + own_size
    places = _repeated(jnp.where(alive, positions.T, _FAR), width, size + width)
    rows = *places, jnp.pad(shown.ravel(), (0, own_size))
    unit, feature = np.divmod(np.arange(size), width)
    before_self = unit < np.arange(allies)[:, None]
    x, y, values = (jnp.where(before_self, row[:size], row[width:]) for row in rows)
    dx, dy = x - positions[:allies, :1], y - positions[:allies, 1:]
    visible = dx**2 + dy**2 < jnp.where(alive[:allies, None], sight**2, 0)
    relative = jnp.where(feature == 1, dx, dy) / sight
    views = jnp.where(visible, jnp.where((feature == 1) | (feature == 2), relative, values), 0)
    return jnp.concatenate([views[:, :-own_size], own], -1)


def _repeated(values: Array, times: int, size: int) -> Array:
    """[row, size]: each column of `values` `times` times, and then zeros.

    A CPU does that far more quickly as a matrix product.
    """
    count = values.shape[1]
    if not on_cpu():
        return jnp.pad(jnp.repeat(values, times, 1), ((0, 0), (0, size - count * times)))
    spread = np.float32(np.arange(count)[:, None] == np.arange(size) // times)
    return jnp.matmul(values, spread, precision="highest")


def unit_lists(allies: int, enemies: int, obs_size: int) -> Entities:
    """An observation lists the other allies, the enemies, and the agent with 3 features fewer."""
    size = (obs_size + 3) // (allies + enemies)
    own = size - 3
    # An attack is its action's index over the last index. Enemies count the allies backwards.
    at_enemies = tuple((MOVES + k) / (MOVES + enemies - 1) for k in range(enemies))
    at_allies = tuple((MOVES + k) / (MOVES + allies - 1) for k in reversed(range(allies)))
    friends = Group(
        0,
        allies - 1,
        size,
        _HEALTH,
        _POSITION,
        teammates=True,
        link=Link(_LAST_ATTACK, 1, at_enemies),
    )
    foes = Group(
        friends.end, enemies, size, _HEALTH, _POSITION, MOVES, link=Link(_LAST_ATTACK, 0, at_allies)
    )
    ours = Group(0, allies, own, _HEALTH, _POSITION)
    theirs = Group(ours.end, enemies, own, _HEALTH, _POSITION)
    return Entities(tuple(range(foes.end, obs_size)), (friends, foes), (ours, theirs))

"""A battle's state, its outcome and its picture.

The state's names, shapes and types are JaxMARL's, and checkpoints hold them.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from cora_envs.protocol import Outcome
from cora_envs.tasks.canvas import Canvas
from cora_envs.tasks.smax.scenarios import MOVES, Traits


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

"""A battle's state. Its names, shapes and types are JaxMARL's, and checkpoints hold them."""

from typing import NamedTuple, Self

from jax import Array

from cora_envs.protocol import Outcome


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

    def replace(self, **changes: object) -> Self:
        return self._replace(**changes)  # type: ignore[arg-type]


class EnemyMemory(NamedTuple):
    default_target: Array
    last_attacked_enemy: Array

    def replace(self, **changes: object) -> Self:
        return self._replace(**changes)  # type: ignore[arg-type]


class State(NamedTuple):
    state: Battle
    enemy_policy_state: EnemyMemory

    def replace(self, **changes: object) -> Self:
        return self._replace(**changes)  # type: ignore[arg-type]


def outcome_of(battle: Battle, allies: int, reward: Array) -> Outcome:
    """A battle terminates when a side is dead, and is won if only the enemies are."""
    ours, theirs = battle.unit_alive[:allies].any(), battle.unit_alive[allies:].any()
    decided = ~(ours & theirs)
    return Outcome(reward, decided, battle.done & ~decided, ours & ~theirs)

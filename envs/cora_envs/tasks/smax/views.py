"""What the allies and the critics see of a battle, in JaxMARL's layout."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.entities import Entities, Group, Link
from cora_envs.protocol import Observation
from cora_envs.tasks.smax.lanes import on_cpu
from cora_envs.tasks.smax.scenarios import MAP_SIZE, MOVES, Traits
from cora_envs.tasks.smax.state import Battle

_FAR = 1e6
"""Where the dead are put: out of everyone's sight."""
_HEALTH, _POSITION, _LAST_ATTACK = 0, (1, 2), 5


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

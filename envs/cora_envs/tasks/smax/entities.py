"""SMAX's observations and state as lists of units."""

from cora_envs.entities import Entities, Group, Link

_HEALTH, _POSITION, _LAST_ATTACK = 0, (1, 2), 5


def unit_lists(allies: int, enemies: int, obs_size: int, moves: int) -> Entities:
    """An observation lists the other allies, the enemies, and the agent with 3 features fewer."""
    size = (obs_size + 3) // (allies + enemies)
    own = size - 3
    # An attack is its action's index over the last index. Enemies count the allies backwards.
    at_enemies = tuple((moves + k) / (moves + enemies - 1) for k in range(enemies))
    at_allies = tuple((moves + k) / (moves + allies - 1) for k in reversed(range(allies)))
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
        friends.end, enemies, size, _HEALTH, _POSITION, moves, link=Link(_LAST_ATTACK, 0, at_allies)
    )
    ours = Group(0, allies, own, _HEALTH, _POSITION)
    theirs = Group(ours.end, enemies, own, _HEALTH, _POSITION)
    return Entities(tuple(range(foes.end, obs_size)), (friends, foes), (ours, theirs))

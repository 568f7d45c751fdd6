"""SMAX's constants, units and maps. They are restated, since JaxMARL takes seconds to import."""

from typing import Any, NamedTuple, TypeAlias

MOVES = 5
"""Four directions and stop. Attacks follow."""
MAP_SIZE = 32
TICKS = 8
"""The simulation's ticks in one step."""
TICK = 1 / 16
"""A tick's length in seconds."""
LAST_STEP = 100
"""The last step of an episode, counted from 0."""


Trait: TypeAlias = Any
"""A number for one type of unit, or an array of NumPy or JAX over types or units."""


class Traits(NamedTuple):
    """A unit's statistics. `reach` is its weapon's range, and `reload` its cooldown."""

    speed: Trait
    damage: Trait
    reach: Trait
    sight: Trait
    radius: Trait
    full_health: Trait
    reload: Trait


UNITS = {
    "marine": Traits(3.15, 9, 5, 9, 0.375, 45, 0.61),
    "marauder": Traits(2.25, 10, 6, 10, 0.5625, 125, 1.07),
    "stalker": Traits(4.13, 13, 6, 10, 0.625, 160, 1.87),
    "zealot": Traits(3.15, 8, 2, 9, 0.5, 150, 0.86),
    "zergling": Traits(4.13, 5, 2, 8, 0.375, 35, 0.5),
    "hydralisk": Traits(3.15, 12, 5, 9, 0.625, 80, 0.59),
}
# SMAX has no spine crawler, and no armour. At their plain 13, the stalkers die before it does, so
# they get their bonus of 5 against armoured units, less its armour of 2.
_WITH_CRAWLER = UNITS | {
    "stalker": UNITS["stalker"]._replace(damage=13 + 5 - 2),
    "spine crawler": Traits(0, 30, 7, 11, 0.875, 300, 1.85),
}


class Scenario(NamedTuple):
    allies: tuple[int, ...]
    """Each one's type: its place in `units`."""
    enemies: tuple[int, ...]
    generated: bool = False
    """As in SMACv2, each episode draws the types and the layout. The sides are then alike."""
    units: dict[str, Traits] = UNITS


_M, _S, _Z, _H, _SC = (0,), (2,), (3,), (5,), (6,)
SCENARIOS = {
    "2s3z": Scenario(2 * _S + 3 * _Z, 2 * _S + 3 * _Z),
    "3m": Scenario(3 * _M, 3 * _M),
    "8m": Scenario(8 * _M, 8 * _M),
    "25m": Scenario(25 * _M, 25 * _M),
    "3s5z": Scenario(3 * _S + 5 * _Z, 3 * _S + 5 * _Z),
    "3s_vs_5z": Scenario(3 * _S, 5 * _Z),
    "5m_vs_6m": Scenario(5 * _M, 6 * _M),
    "10m_vs_11m": Scenario(10 * _M, 11 * _M),
    "27m_vs_30m": Scenario(27 * _M, 30 * _M),
    "3s5z_vs_3s6z": Scenario(3 * _S + 5 * _Z, 3 * _S + 6 * _Z),
    "6h_vs_8z": Scenario(6 * _H, 8 * _Z),
    **{f"smacv2_{n}_units": Scenario(n * _M, n * _M, generated=True) for n in (5, 10, 20)},
    "2s_vs_1sc": Scenario(2 * _S, _SC, units=_WITH_CRAWLER),
}

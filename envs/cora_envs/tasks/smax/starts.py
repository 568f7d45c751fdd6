"""Where the units begin, and of which types they are."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.tasks.smax.scenarios import MAP_SIZE, Scenario

_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], np.float32) * MAP_SIZE


def draws_needed(scenario: Scenario) -> int:
    units = len(scenario.allies + scenario.enemies)
    return 3 * units + 6 if scenario.generated else 2 * units


def line_up(scenario: Scenario, draws: Array) -> tuple[Array, Array]:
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

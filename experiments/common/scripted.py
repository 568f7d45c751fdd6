"""Selfish and scripted policies for the tasks of large teams, as (env, key, state) -> actions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.tasks.dilemmas import beach, braess, harvest
from cora_envs.tasks.teams import commons, fleet, traffic

RIPE = 0.85
"""One boat leaves 0.47 of this, from where a stock soon recovers."""
FASTEST_GROWTH = 2 / 3
"""The stock at which s² (1 − s) is largest."""
_WAITING = -0.5
"""The worth of standing still: between a step towards the goal (1) and one away (−1)."""
_NOISE = 2.5
"""More than lies between any two moves, so that jams dissolve."""
_TIE_BREAK = 0.01
_PLENTY = 3
"""With this many apples around it, an apple regrows at the highest rate."""


def selfish_commons(env: commons.Commons, key: Array, state: commons.State) -> Array:
    """Take the largest catch there is now."""
    stocks = env.stocks_around(state)
    return jnp.ones_like(stocks) if env.spec.continuous else stocks.argmax(1)


def scripted_commons(env: commons.Commons, key: Array, state: commons.State) -> Array:
    """Take only what a stock can spare. With whole boats, each stock has one keeper."""
    if env.spec.continuous:
        stocks = env.stocks_around(state)
        boats = (1 - FASTEST_GROWTH / stocks) / commons.CATCH / 2
        return jnp.clip(2 * boats / commons.FULL_EFFORT - 1, -1, 1)
    fuller = jnp.where(state.stocks.argmax(1) == 0, commons.BELOW, commons.RIGHT)
    return jnp.where(state.stocks.max(1) > RIPE, fuller, commons.REST)


def selfish_traffic(env: traffic.Traffic, key: Array, state: traffic.State) -> Array:
    """Give green to the longest queue, whatever lies ahead of it."""
    return state.queues.argmax(1)


def scripted_traffic(env: traffic.Traffic, key: Array, state: traffic.State) -> Array:
    """Let the most cars pass. Among equals, serve the queue that most exceeds the one ahead."""
    pressure = state.queues - env.queues_ahead(state)
    return (env.flows(state) + _TIE_BREAK * pressure).argmax(1)


def selfish_fleet(env: fleet.Fleet, key: Array, state: fleet.State) -> Array:
    """Head for the goal, by an empty cell if there is one, and never give way."""
    worth = _progress(env, state) - 0.5 * _taken(state)
    return (worth + 0.1 * jax.random.uniform(key, worth.shape)).argmax(1)


def scripted_fleet(env: fleet.Fleet, key: Array, state: fleet.State) -> Array:
    """Prefer an empty cell that is nearer to the goal, but often give way at random.

    Of robots that want one cell, all but the nearest to its goal wait. For that they hear each
    other's choices, which a trained policy does not.
    """
    worth = _progress(env, state).at[:, fleet.STAY].set(_WAITING)
    worth += _NOISE * jax.random.uniform(key, worth.shape)
    choices = jnp.where(_taken(state), -jnp.inf, worth).argmax(1)

    near, moves = env.neighbours(state), jnp.asarray(fleet.MOVES)[choices]
    same_cell = (fleet.WINDOW + moves[near] == moves[:, None]).all(2)
    ranks = jnp.abs(env.ways(state)).sum(1) * len(near) + jnp.arange(len(near))
    senior = (near != fleet.NOBODY) & (ranks[near] < ranks[:, None])
    return jnp.where((same_cell & senior).any(1), fleet.STAY, choices)


def _progress(env: fleet.Fleet, state: fleet.State) -> Array:
    """float32 [agent, action]: how much nearer to its goal each move would bring a robot."""
    ways = env.ways(state)[:, None]
    return (jnp.abs(ways) - jnp.abs(ways - fleet.MOVES)).sum(2).astype(jnp.float32)


def _taken(state: fleet.State) -> Array:
    """bool [agent, action]: whether another robot is in that cell."""
    return (state.floor.occupants_at(fleet.MOVES) != fleet.NOBODY).at[:, fleet.STAY].set(False)


def selfish_harvest(env: harvest.Harvest, key: Array, state: harvest.State) -> Array:
    """Step on any apple, or else at random."""
    return _best_move(key, state.apples[env.cells_at(state, harvest.MOVES[: harvest.STAY + 1])])


def scripted_harvest(env: harvest.Harvest, key: Array, state: harvest.State) -> Array:
    """Step only on apples that have plenty around them, or else at random between the apples."""
    cells = env.cells_at(state, harvest.MOVES[: harvest.STAY + 1])
    around = state.apples[cells[..., None] + harvest.square(1) @ (env.width, 1)].sum(2)
    return _best_move(key, state.apples[cells] * jnp.where(around >= _PLENTY, 1, -1))


def _best_move(key: Array, worth: Array) -> Array:
    """[agent, move] -> int32 [agent], with ties broken at random."""
    return (worth + 0.5 * jax.random.uniform(key, worth.shape)).argmax(1)


def selfish_beach(env: beach.Beach, key: Array, state: beach.State) -> Array:
    """Stay. The crowds start about even, and no tourist gains by leaving even crowds."""
    return jnp.full_like(state.sections, beach.STAY)


def scripted_beach(env: beach.Beach, key: Array, state: beach.State) -> Array:
    """Sacrifice every third section: the tourists beyond another's capacity go towards one.

    They are chosen by their numbers, which takes more than an agent sees.
    """
    members = state.sections[:, None] == jnp.arange(env.sections)
    rank = (members * members.cumsum(0)).sum(1)
    sacrificed = jnp.minimum(state.sections // 3 * 3 + 1, env.sections - 1)
    move = jnp.select(
        [state.sections < sacrificed, state.sections > sacrificed],
        [beach.RIGHT, beach.LEFT],
        beach.STAY,
    )
    return jnp.where(rank > env.capacity, move, beach.STAY)


def selfish_braess(env: braess.Braess, key: Array, state: braess.State) -> Array:
    """The equilibrium: everyone takes the shortcut."""
    return jnp.full(env.spec.num_agents, braess.SHORTCUT)


def scripted_braess(env: braess.Braess, key: Array, state: braess.State) -> Array:
    """The optimum: half of the drivers take each of the other routes."""
    return jnp.where(jnp.arange(env.spec.num_agents) % 2, braess.WIDE_FIRST, braess.NARROW_FIRST)


SCRIPTED: dict[str, dict[str, Callable[..., Array]]] = {
    "teams/commons": {"selfish": selfish_commons, "scripted": scripted_commons},
    "teams/traffic": {"selfish": selfish_traffic, "scripted": scripted_traffic},
    "teams/fleet": {"selfish": selfish_fleet, "scripted": scripted_fleet},
    "dilemmas/harvest": {"selfish": selfish_harvest, "scripted": scripted_harvest},
    "dilemmas/beach": {"selfish": selfish_beach, "scripted": scripted_beach},
    "dilemmas/braess": {"selfish": selfish_braess, "scripted": scripted_braess},
}

"""Yardsticks for the fleet."""

import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.tasks.teams.fleet.rules import WINDOW, Fleet, State
from cora_envs.tasks.teams.floor import MOVES, NOBODY, STAY

_WAITING = -0.5
"""The worth of standing still: between a step towards the goal (1) and one away (−1)."""
_NOISE = 2.5
"""More than lies between any two moves, so that jams dissolve."""


def selfish(env: Fleet, key: Array, state: State) -> Array:
    """Head for the goal, by an empty cell if there is one, and never give way."""
    worth = _progress(env, state) - 0.5 * _taken(state)
    return (worth + 0.1 * jax.random.uniform(key, worth.shape)).argmax(1)


def scripted(env: Fleet, key: Array, state: State) -> Array:
    """Prefer an empty cell that is nearer to the goal, but often give way at random.

    Of robots that want one cell, all but the nearest to its goal wait. For that they hear each
    other's choices, which a trained policy does not.
    """
    worth = _progress(env, state).at[:, STAY].set(_WAITING)
    worth += _NOISE * jax.random.uniform(key, worth.shape)
    choices = jnp.where(_taken(state), -jnp.inf, worth).argmax(1)

    near, moves = env.neighbours(state), jnp.asarray(MOVES)[choices]
    same_cell = (WINDOW + moves[near] == moves[:, None]).all(2)
    ranks = jnp.abs(env.ways(state)).sum(1) * len(near) + jnp.arange(len(near))
    senior = (near != NOBODY) & (ranks[near] < ranks[:, None])
    return jnp.where((same_cell & senior).any(1), STAY, choices)


def _progress(env: Fleet, state: State) -> Array:
    """float32 [agent, action]: how much nearer to its goal each move would bring a robot."""
    ways = env.ways(state)[:, None]
    return (jnp.abs(ways) - jnp.abs(ways - MOVES)).sum(2).astype(jnp.float32)


def _taken(state: State) -> Array:
    """bool [agent, action]: whether another robot is in that cell."""
    return (state.floor.occupants_at(MOVES) != NOBODY).at[:, STAY].set(False)

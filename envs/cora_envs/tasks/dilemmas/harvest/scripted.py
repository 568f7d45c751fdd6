"""Yardsticks for Harvest. No agent fires, and each looks only at the cells beside it."""

import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.tasks.dilemmas.harvest.rules import MOVES, STAY, Harvest, State, square

_PLENTY = 3
"""With this many apples around it, an apple regrows at the highest rate."""


def selfish(env: Harvest, key: Array, state: State) -> Array:
    """Step on any apple, or else at random."""
    return _best_move(key, state.apples[env.cells_at(state, MOVES[: STAY + 1])])


def scripted(env: Harvest, key: Array, state: State) -> Array:
    """Step only on apples that have plenty around them, or else at random between the apples."""
    cells = env.cells_at(state, MOVES[: STAY + 1])
    around = state.apples[cells[..., None] + square(1) @ (env.width, 1)].sum(2)
    return _best_move(key, state.apples[cells] * jnp.where(around >= _PLENTY, 1, -1))


def _best_move(key: Array, worth: Array) -> Array:
    """[agent, move] -> int32 [agent], with ties broken at random."""
    return (worth + 0.5 * jax.random.uniform(key, worth.shape)).argmax(1)

"""Yardsticks for the beach."""

import jax.numpy as jnp
from jax import Array

from cora_envs.tasks.dilemmas.beach.rules import LEFT, RIGHT, STAY, Beach, State


def selfish(env: Beach, key: Array, state: State) -> Array:
    """Stay. The crowds start about even, and no tourist gains by leaving even crowds."""
    return jnp.full_like(state.sections, STAY)


def scripted(env: Beach, key: Array, state: State) -> Array:
    """Sacrifice every third section: the tourists beyond another's capacity go towards one.

    They are chosen by their numbers, which takes more than an agent sees.
    """
    members = state.sections[:, None] == jnp.arange(env.sections)
    rank = (members * members.cumsum(0)).sum(1)
    sacrificed = jnp.minimum(state.sections // 3 * 3 + 1, env.sections - 1)
    move = jnp.select(
        [state.sections < sacrificed, state.sections > sacrificed], [RIGHT, LEFT], STAY
    )
    return jnp.where(rank > env.capacity, move, STAY)

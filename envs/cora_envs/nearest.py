"""Neighbours from positions."""

import jax
import jax.numpy as jnp
from jax import Array

_AGENTS_AT_ONCE = 256


def nearest(positions: Array, count: int, period: float | None = None) -> Array:
    """[agent, axis] -> int32 [agent, count]: the other agents, nearest first, then by number.

    It compares every pair of agents, but in blocks, so its memory is linear in their number.
    `period` is the side of a world that wraps round.
    """
    positions, agents = positions.astype(jnp.float32), jnp.arange(len(positions))

    def of_one(agent: Array, position: Array) -> Array:
        gaps = jnp.abs(position - positions)
        if period is not None:
            gaps = jnp.minimum(gaps, period - gaps)
        closeness = jnp.where(agents == agent, -jnp.inf, -jnp.square(gaps).sum(1))
        return jax.lax.top_k(closeness, count)[1].astype(jnp.int32)

    return jax.lax.map(lambda x: of_one(*x), (agents, positions), batch_size=_AGENTS_AT_ONCE)

"""Neighbours from positions."""

import jax
import jax.numpy as jnp
from jax import Array


def nearest(positions: Array, count: int, period: float | None = None) -> Array:
    """[agent, axis] -> int32 [agent, count]: the other agents, nearest first, then by number.

    It compares every pair of agents. `period` is the side of a world that wraps round.
    """
    positions = positions.astype(jnp.float32)
    gaps = jnp.abs(positions[:, None] - positions)
    if period is not None:
        gaps = jnp.minimum(gaps, period - gaps)
    distances = jnp.square(gaps).sum(2)
    closeness = jnp.where(jnp.eye(len(positions), dtype=bool), -jnp.inf, -distances)
    return jax.lax.top_k(closeness, count)[1].astype(jnp.int32)

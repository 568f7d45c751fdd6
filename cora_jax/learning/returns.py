"""Temporal-difference targets and generalised advantage estimation, over [time, env] arrays."""

import chex
import jax
import jax.numpy as jnp
from jax import Array


def one_step_targets(reward: Array, reached_value: Array, terminated: Array, gamma: Array) -> Array:
    """y = r + γ V(s'). A time-out bootstraps from the state it reached; a termination does not."""
    chex.assert_equal_shape([reward, reached_value, terminated])
    return reward + gamma * jnp.where(terminated, 0, reached_value)


def discounted_sums(x: Array, ended: Array, decay: Array) -> Array:
    """Σ_l decay^l x_{t+l} within each episode. On TD errors with decay γλ, this is GAE."""
    chex.assert_equal_shape([x, ended])

    def accumulate(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        total = step[0] + decay * jnp.where(step[1], 0, later)
        return total, total

    return jax.lax.scan(accumulate, jnp.zeros_like(x[0]), (x, ended), reverse=True)[1]

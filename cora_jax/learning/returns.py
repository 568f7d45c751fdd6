"""Temporal-difference targets and generalised advantage estimation."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from cora_jax.learning import Scalar


def one_step_targets(reward: Array, next_values: Array, terminated: Array, gamma: Scalar) -> Array:
    """y = r + γ V(s'), or y = r where the episode terminated.

    `reward` and `terminated` have the leading axes of `next_values`. A time-out is no termination:
    it bootstraps from the state that it reached.
    """
    reward, terminated = _for_each(reward, next_values), _for_each(terminated, next_values)
    return reward + gamma * jnp.where(terminated, 0, next_values)


def discounted_sums(x: Array, ended: Array, decay: Scalar) -> Array:
    """y_t = Σ_l decay^l x_{t+l}, summed within each episode. `x` is [time, ...].

    `ended` has the leading axes of `x`. On TD errors with a decay of γλ, this is GAE.
    """
    ended = _for_each(ended, x)

    def accumulate(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        term, is_last = step
        total = term + decay * jnp.where(is_last, 0, later)
        return total, total

    return jax.lax.scan(accumulate, jnp.zeros_like(x[0]), (x, ended), reverse=True)[1]


def _for_each(x: Array, like: Array) -> Array:
    """`x` repeated along the further axes of `like`, such as the agents'."""
    chex.assert_equal_shape_prefix([x, like], x.ndim)
    return jnp.broadcast_to(jnp.expand_dims(x, range(x.ndim, like.ndim)), like.shape)

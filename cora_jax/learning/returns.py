"""Temporal-difference targets and generalised advantage estimation."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from cora_jax.learning import Scalar
from cora_jax.learning.networks.layers import where_leading


def one_step_targets(reward: Array, next_values: Array, terminated: Array, gamma: Scalar) -> Array:
    """y = r + γ V(s'), or y = r where the episode terminated.

    `terminated` has the leading axes of the others. A time-out is no termination: it bootstraps
    from the state that it reached.
    """
    chex.assert_equal_shape([reward, next_values])
    return reward + gamma * where_leading(terminated, 0, next_values)


def discounted_sums(x: Array, ended: Array, decay: Scalar) -> Array:
    """y_t = Σ_l decay^l x_{t+l}, summed within each episode. `x` is [time, ...].

    `ended` has the leading axes of `x`. On TD errors with a decay of γλ, this is GAE.
    """
    chex.assert_equal_shape_prefix([x, ended], ended.ndim)

    def accumulate(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        term, is_last = step
        total = term + decay * where_leading(is_last, 0, later)
        return total, total

    return jax.lax.scan(accumulate, jnp.zeros_like(x[0]), (x, ended), reverse=True)[1]

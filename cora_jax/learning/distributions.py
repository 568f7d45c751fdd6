"""The agents' action distributions. Arrays are [..., agent, action_size]."""

import math
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

# Finite, so that probability times log-probability stays 0; exp of it is exactly 0.
_UNAVAILABLE = -1e9
_LOG_ROOT_TAU = math.log(math.tau) / 2


class Categorical(NamedTuple):
    logits: Array

    @classmethod
    def masked(cls, logits: Array, available: Array) -> Self:
        return cls(jnp.where(available, logits, _UNAVAILABLE))

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """By the inverse CDF: one random number an agent, where Gumbel takes one an action."""
        # The fallback keeps a policy that has gone NaN from choosing an unavailable action.
        logits = jnp.nan_to_num(self.logits, nan=0.0)
        index = jnp.arange(logits.shape[-1], dtype=jnp.int32)
        chances, earlier = jax.nn.softmax(logits), (index[:, None] < index).astype(logits.dtype)
        before = jnp.matmul(chances, earlier, precision="highest")
        luck = jax.random.uniform(key, (*shape, *logits.shape[:-1], 1), logits.dtype)
        return jnp.where((chances > 0) & (before <= luck), index, 0).max(-1)

    def mode(self) -> Array:
        return jnp.nan_to_num(self.logits, nan=0.0).argmax(-1)

    def log_prob(self, actions: Array) -> Array:
        log_chances = jax.nn.log_softmax(self.logits)
        return jnp.take_along_axis(log_chances, actions[..., None], -1, mode="clip")[..., 0]

    def entropy(self) -> Array:
        log_chances = jax.nn.log_softmax(self.logits)
        return -(jnp.exp(log_chances) * log_chances).sum(-1)

    def for_env(self, actions: Array) -> Array:
        return actions.astype(jnp.int32)

    def encode(self, actions: Array) -> Array:
        """Actions as vectors, for critics."""
        return jax.nn.one_hot(actions, self.logits.shape[-1], dtype=self.logits.dtype)

    def expected_encoding(self) -> Array:
        return jax.nn.softmax(self.logits)

    def deviations(self, actions: Array) -> Array:
        """Features of an action whose mean under the policy is exactly 0."""
        return self.encode(actions) - self.expected_encoding()


class Gaussian(NamedTuple):
    """Independent normals, clipped only on the way to the environment.

    Squashing them instead gives infinite log-probabilities at the bounds.
    """

    mean: Array
    std: Array
    used: Array
    """False for the dimensions that pad a smaller agent."""

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.normal(key, (*shape, *self.mean.shape), self.mean.dtype)
        return self.mean + self.std * noise

    def mode(self) -> Array:
        return self.mean

    def log_prob(self, actions: Array) -> Array:
        z = (actions - self.mean) / self.std
        return (-(z**2 / 2 + jnp.log(self.std) + _LOG_ROOT_TAU) * self.used).sum(-1)

    def entropy(self) -> Array:
        return ((0.5 + jnp.log(self.std) + _LOG_ROOT_TAU) * self.used).sum(-1)

    def for_env(self, actions: Array) -> Array:
        return jnp.clip(jnp.nan_to_num(actions), -1, 1) * self.used

    def encode(self, actions: Array) -> Array:
        """Actions as vectors, for critics. Not clipped, so that their mean is known."""
        return actions * self.used

    def expected_encoding(self) -> Array:
        return self.mean * self.used

    def deviations(self, actions: Array) -> Array:
        """Features of an action whose mean under the policy is exactly 0.

        The first two Hermite polynomials: the scores of the mean and of the spread.
        """
        z = (actions - self.mean) / self.std
        return jnp.concatenate([z * self.used, (z**2 - 1) * 0.5**0.5 * self.used], axis=-1)


ActionDistribution = Categorical | Gaussian


@partial(jax.custom_vjp, nondiff_argnums=(1,))
def leaky_tanh(x: Array, leak: float) -> Array:
    """tanh, whose slope is at least `leak` where descent leads back towards 0.

    A young critic can drive a mean so far into tanh's flat end that no gradient brings it back.
    """
    return jnp.tanh(x)


def _leaky_gradient(leak: float, squashed: Array, gradient: Array) -> tuple[Array]:
    slope = 1 - squashed * squashed
    return (gradient * jnp.where(gradient * squashed > 0, jnp.maximum(slope, leak), slope),)


leaky_tanh.defvjp(lambda x, _: (jnp.tanh(x),) * 2, _leaky_gradient)

"""The agents' action distributions. Arrays are [..., agent, action_size]."""

from typing import NamedTuple, Self

import distrax
import jax
import jax.numpy as jnp
from jax import Array

# Finite, so that probability times log-probability stays 0; exp of it is exactly 0.
_UNAVAILABLE = -1e9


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
        # distrax's own builds a one-hot mask, which costs a CPU more than the softmax does.
        log_chances = distrax.Categorical(self.logits).logits
        return jnp.take_along_axis(log_chances, actions[..., None], -1, mode="clip")[..., 0]

    def entropy(self) -> Array:
        return distrax.Categorical(self.logits).entropy()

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
        return (distrax.Normal(self.mean, self.std).log_prob(actions) * self.used).sum(-1)

    def entropy(self) -> Array:
        return (distrax.Normal(self.mean, self.std).entropy() * self.used).sum(-1)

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

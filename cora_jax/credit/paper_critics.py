"""The paper's two Q critics, each with its way to marginalise the agents outside a coalition."""

from typing import cast

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.protocol import EnvSpec
from cora_jax.credit.rule import Experience
from cora_jax.learning import Params
from cora_jax.learning.distributions import ActionDistribution
from cora_jax.learning.networks.layers import dense
from cora_jax.settings import Settings

# Hidden activations held at once for one seed: a CPU's cache, or enough to fill an accelerator.
CHUNK_FLOATS = {"cpu": 2**17, "accelerator": 2**24}
# A full W_ij(s) has (n·actions)²/2 entries: over 400,000 outputs for each state on 27m_vs_30m.
_RANK = 16


class MonteCarloQ(nn.Module):
    """An MLP on the joint action, marginalised by Monte Carlo."""

    spec: EnvSpec
    settings: Settings

    def setup(self) -> None:
        width = self.settings.hidden_size
        self.from_state = dense(width, 1.0)
        shape = (self.spec.num_agents, self.spec.action_size, width)
        init = nn.initializers.normal(self.spec.num_agents**-0.5)
        self.from_action = self.param("from_action", init, shape, jnp.float32)
        self.second = dense(width)
        self.output = dense(1, 0.1)

    def __call__(self, states: Array, actions: Array) -> Array:
        """Q(s, a) for encoded actions [..., agent, action_size]."""
        first = self.from_state(states) + jnp.einsum("...ia,iah->...h", actions, self.from_action)
        return self.output(nn.relu(self.second(nn.relu(first))))[..., 0]

    def marginalize(self, state: Array, taken: Array, drawn: Array, coalitions: Array) -> Array:
        """For each coalition [m, agent], the mean Q when the others play `drawn` [K, agent, ...].

        The first layer is linear, so each agent's share of it is computed once and a coalition
        only swaps the shares of its members. The last is linear too, so it follows the mean.
        """
        taken = jnp.einsum("ia,iah->ih", taken, self.from_action)
        drawn = jnp.einsum("kia,iah->ikh", drawn, self.from_action)
        nobody = self.from_state(state) + drawn.sum(0)
        swaps = jnp.concatenate([taken[:, None] - drawn, nobody[None]])
        members = jnp.pad(coalitions.astype(swaps.dtype), ((0, 0), (0, 1)), constant_values=1)
        first = jnp.einsum("ci,ikh->ckh", members, swaps)
        return self.output(nn.relu(self.second(nn.relu(first))).mean(1))[..., 0]

    @nn.nowrap
    def coalition_values(
        self, twins: Params, key: Array, batch: Experience, coalitions: Array
    ) -> Array:
        """[twin, time, env, m] values of `coalitions` [time, m, agent], in bounded memory."""
        steps, envs = batch.values.shape
        draws = self.settings.mc_samples
        if not coalitions.shape[1]:  # One agent forms no proper coalition.
            return jnp.zeros((2, steps, envs, 0))

        def one(sample: tuple[Array, Array, ActionDistribution, Array, Array, Array]) -> Array:
            key, state, policy, actions, alive, step = sample
            taken = policy.encode(actions) * alive[:, None]
            drawn = policy.encode(policy.sample(key, (draws,))) * alive[:, None]
            inputs = (state, taken, drawn, coalitions[step])
            # Two plain products are faster than one batched over the twins.
            each = [jax.tree.map(lambda x, i=i: x[i], twins) for i in range(2)]
            values = [self.apply(p, *inputs, method=MonteCarloQ.marginalize) for p in each]
            return jnp.stack(cast(list[Array], values))

        step = jnp.broadcast_to(jnp.arange(steps)[:, None], (steps, envs))
        keys = jax.random.split(key, (steps, envs))
        samples = (keys, batch.states, batch.policy, batch.actions, batch.alive, step)
        samples = jax.tree.map(lambda x: x.reshape(steps * envs, *x.shape[2:]), samples)
        floats = (coalitions.shape[1] + self.spec.num_agents) * draws * self.settings.hidden_size
        values = jax.lax.map(one, samples, batch_size=_chunk_size(steps * envs, floats))
        return jnp.moveaxis(values, 1, 0).reshape(2, steps, envs, coalitions.shape[1])


def _chunk_size(samples: int, floats_each: int) -> int:
    """The most samples that fit and that divide the batch, since a remainder compiles twice."""
    budget = CHUNK_FLOATS["cpu" if jax.default_backend() == "cpu" else "accelerator"]
    most = min(max(budget // floats_each, 1), samples)
    return next(size for size in range(most, 0, -1) if samples % size == 0)


class _Mlp(nn.Module):
    """Two hidden layers and a linear output."""

    width: int
    outputs: int
    output_gain: float = 1.0

    @nn.compact
    def __call__(self, x: Array) -> Array:
        x = nn.relu(dense(self.width)(x))
        x = nn.relu(dense(self.width)(x))
        return dense(self.outputs, self.output_gain)(x)


class QuadraticQ(nn.Module):
    """Q(s, a) = b(s) + Σ_i u_i(s)·a_i + Σ_{i<j} a_iᵀ W_ij(s) a_j, with W_ij = E_i S E_jᵀ.

    S is a fixed diagonal of signs, so that pairs can help or hinder each other. The coalitions'
    values have a closed form.
    """

    spec: EnvSpec
    settings: Settings

    def setup(self) -> None:
        n, actions = self.spec.num_agents, self.spec.action_size
        shape = (n, actions, 1 + _RANK)
        self.body = _Mlp(self.settings.hidden_size, 1 + n * actions * (1 + _RANK), 0.1)
        # Products of factors that all start at 0 would never get a gradient.
        self.offset = self.param("offset", nn.initializers.normal(0.1 / n**0.5), shape, jnp.float32)

    def __call__(self, states: Array, actions: Array) -> Array:
        """Q(s, a) for encoded actions [..., agent, action_size]."""
        baseline, weights = self._coefficients(states)
        return baseline + _from_sums(_terms(weights, actions).sum(-2))

    def marginalize(self, states: Array, taken: Array, expected: Array, coalitions: Array) -> Array:
        """Q_C as [time, env, m], for `coalitions` [time, m, agent].

        Q is linear in each agent's action, so those outside a coalition play their `expected`
        action in place of the one `taken`. Both are [time, env, agent, action_size].
        """
        baseline, weights = self._coefficients(states)
        inside, outside = _terms(weights, taken), _terms(weights, expected)
        swapped = jnp.einsum("tci,teir->tecr", coalitions.astype(inside.dtype), inside - outside)
        return baseline[..., None] + _from_sums(outside.sum(-2, keepdims=True) + swapped)

    @nn.nowrap
    def coalition_values(
        self, twins: Params, key: Array, batch: Experience, coalitions: Array
    ) -> Array:
        """[twin, time, env, m] values of `coalitions` [time, m, agent]."""
        taken = batch.policy.encode(batch.actions) * batch.alive[..., None]
        expected = batch.policy.expected_encoding() * batch.alive[..., None]
        inputs = (batch.states, taken, expected, coalitions)
        return jax.lax.map(lambda p: self.apply(p, *inputs, method=QuadraticQ.marginalize), twins)

    def _coefficients(self, states: Array) -> tuple[Array, Array]:
        outputs = self.body(states)
        weights = outputs[..., 1:].reshape(*states.shape[:-1], *self.offset.shape)
        return outputs[..., 0], weights + self.offset


def _signed_square(factors: Array) -> Array:
    return factors**2 @ jnp.resize(jnp.array([0.5, -0.5], factors.dtype), factors.shape[-1:])


def _terms(weights: Array, actions: Array) -> Array:
    """What each agent adds to the sums of `_from_sums`, its pairing with itself taken off."""
    embedded = jnp.einsum("...iar,...ia->...ir", weights, actions)
    own = embedded[..., 0] - _signed_square(embedded[..., 1:])
    return jnp.concatenate([own[..., None], embedded[..., 1:]], axis=-1)


def _from_sums(sums: Array) -> Array:
    return sums[..., 0] + _signed_square(sums[..., 1:])

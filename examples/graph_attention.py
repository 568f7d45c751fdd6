"""A network across agents: each one attends to its neighbours, and so hears where the goal is.

cora train --env examples.own_env:Rendezvous --network examples.graph_attention:GraphAttention
"""

import tempfile

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

import cora_jax


class GraphAttention(nn.Module):
    """One layer of attention over the neighbours. The trainer adds the output layer."""

    across_agents = True
    width: int = 32

    @nn.compact
    def __call__(self, obs: Array, alive: Array, neighbours: Array) -> Array:
        """From `obs` [batch, agent, size] and `neighbours` [batch, agent, slot]; -1 is none."""
        x = nn.relu(nn.Dense(self.width)(obs))
        query, messages = nn.Dense(self.width)(x), nn.Dense(2 * self.width)(x)
        heard = jax.vmap(lambda messages, senders: messages[senders])(messages, neighbours)
        keys, values = jnp.split(heard, 2, -1)  # [batch, agent, slot, width]
        scores = (keys * query[:, :, None]).sum(-1) / self.width**0.5
        weights = nn.softmax(jnp.where(neighbours >= 0, scores, -1e9)) * (neighbours >= 0)
        x = jnp.concatenate([x, (weights[..., None] * values).sum(2)], -1)
        return nn.relu(nn.Dense(self.width)(x))


if __name__ == "__main__":
    for name, network in (("default", None), ("graph attention", GraphAttention())):
        with tempfile.TemporaryDirectory() as folder:
            env = "examples.own_env:Rendezvous"
            config = cora_jax.Config(env=env, network=network, steps=100_000, out=folder)
            run = cora_jax.train(config, quiet=True)
            print(f"{name}: {run.summary['seeds'][0]['episode_return']:.2f}")

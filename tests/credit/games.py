"""A small game, and coalition expectations in it by brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from cora_envs.protocol import EnvSpec
from cora_jax.credit.rule import Experience
from cora_jax.learning.distributions import Categorical, Gaussian
from cora_jax.learning.moments import Moments

AGENTS, SHAPE = 3, (2, 2)


def small_game(continuous=False, shape=SHAPE):
    """Its spec and a rollout, with an unavailable action and, in one sample, a dead agent."""
    rng = np.random.default_rng(0)
    size = 1 if continuous else 3

    def normal(*trailing):
        return jnp.asarray(rng.normal(size=shape + trailing), jnp.float32)

    usable = jnp.ones((*shape, AGENTS, size), bool)
    if continuous:
        policy = Gaussian(normal(AGENTS, size), jnp.exp(normal(AGENTS, size) / 3), usable)
    else:
        policy = Categorical.masked(normal(AGENTS, size), usable.at[..., 1, 0].set(False))
    moments = Moments(jnp.float32(1), jnp.float32(5), jnp.float32(4))
    inputs = normal(AGENTS, 2 + AGENTS)
    batch = Experience(
        inputs=inputs,
        actor_inputs=inputs,
        network_inputs=inputs,
        action_mask=usable,
        states=normal(4),
        alive=jnp.ones((*shape, AGENTS), bool).at[0, 0, 2].set(False),
        policy=policy,
        actions=policy.sample(jax.random.PRNGKey(0)),
        ended=jnp.zeros(shape, bool),
        values=normal(),
        targets=normal(),
        advantages=normal(),
        return_moments=moments,
        next_return_moments=moments,
    )
    return EnvSpec((2,) * AGENTS, (size,) * AGENTS, 4, 10, continuous), batch


def randomized(params):
    """Weights far from their start, where a critic's outputs are nearly 0."""
    rng = np.random.default_rng(1)
    return jax.tree.map(lambda x: rng.normal(0, 0.4, x.shape).astype(np.float32), params)


def brute_force(value_of_actions, batch, coalitions):
    """E[value | the coalition's actions] for each coalition, summing over all joint actions.

    A Gaussian is summed over Gauss-Hermite nodes, which is exact for low-order polynomials.
    """
    policy = batch.policy
    if isinstance(policy, Gaussian):
        nodes, weights = np.polynomial.hermite_e.hermegauss(3)
        options = [np.asarray(policy.mean + policy.std * node) for node in nodes]
        probs = [np.full(batch.alive.shape, weight / weights.sum()) for weight in weights]
    else:
        options = [np.full(batch.alive.shape, action, np.int32) for action in range(3)]
        probs = list(np.moveaxis(np.asarray(jax.nn.softmax(policy.logits)), -1, 0))
    value_of_actions = jax.jit(value_of_actions)
    expectations = []
    for members in np.asarray(coalitions):
        total = 0.0
        outsiders = np.flatnonzero(~members)
        for choice in itertools.product(range(3), repeat=len(outsiders)):
            actions, prob = np.array(batch.actions), 1.0
            for agent, option in zip(outsiders, choice, strict=True):
                actions[:, :, agent] = options[option][:, :, agent]
                prob = prob * probs[option][:, :, agent]
            total = total + prob * np.asarray(value_of_actions(actions))
        expectations.append(total)
    return np.stack(expectations, axis=-1)

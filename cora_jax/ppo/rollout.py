"""Collecting experience, and counting the episodes that finish in it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.protocol import EnvBatch, Observation, Outcome
from cora_jax.learning.distributions import ActionDistribution
from cora_jax.learning.fit import Metrics
from cora_jax.learning.layers import forget
from cora_jax.ppo.policy import Policy, PolicyParams


class Episodes(NamedTuple):
    """Where every environment stands between rollouts."""

    env_state: Any
    observation: Observation
    memory: Array
    return_so_far: Array


class Rollout(NamedTuple):
    """Arrays are [time, env, ...]."""

    observation: Observation
    distribution: ActionDistribution
    actions: Array
    outcome: Outcome
    reached_state: Array
    return_so_far: Array
    aborted: Array

    @property
    def ended(self) -> Array:
        return self.outcome.terminated | self.outcome.truncated


def start_episodes(key: Array, envs: EnvBatch, policy: Policy) -> Episodes:
    env_state, observation = envs.reset(key)
    memory = policy.initial_memory((envs.num_envs,))
    return Episodes(env_state, observation, memory, jnp.zeros(envs.num_envs, jnp.float32))


def collect(
    key: Array, envs: EnvBatch, policy: Policy, params: PolicyParams, episodes: Episodes, steps: int
) -> tuple[Episodes, Rollout]:
    def advance(episodes: Episodes, keys: Array) -> tuple[Episodes, Rollout]:
        seen = episodes.observation
        memory, distribution = policy.step(params, episodes.memory, seen.agents, seen.action_mask)
        actions = distribution.sample(keys[0])
        env_state, step = envs.step(keys[1], episodes.env_state, distribution.for_env(actions))
        total = episodes.return_so_far + step.outcome.reward
        record = Rollout(
            seen, distribution, actions, step.outcome, step.reached_state, total, step.aborted
        )
        memory, total = forget(memory, record.ended), forget(total, record.ended)
        return Episodes(env_state, step.observation, memory, total), record

    return jax.lax.scan(advance, episodes, jax.random.split(key, (steps, 2)))


def episode_totals(rollout: Rollout) -> Metrics:
    """Sums over the episodes that finished, so that rates can be taken over any span."""
    finished = rollout.ended & ~rollout.aborted
    return {
        "episodes": finished.sum(dtype=jnp.float32),
        "return_sum": jnp.where(finished, rollout.return_so_far, 0).sum(),
        "win_sum": (finished & rollout.outcome.won).sum(dtype=jnp.float32),
    }

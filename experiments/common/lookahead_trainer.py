"""PPO whose coalition critic is the simulator itself, to show what a better critic could gain.

Each step is replayed with other actions and the same random numbers, and valued by r + γ V(s').
An agent gets its own advantage v({i}), which is unbiased and holds none of the others' noise, and
the remainder of GAE as in `cora`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.protocol import BatchStep, EnvBatch, EnvSpec, EnvState, Observation
from cora_jax.learning import Metrics
from cora_jax.learning.returns import discounted_sums, one_step_targets
from cora_jax.ppo.rollout import Episodes, Rollout, collect, episode_totals
from cora_jax.ppo.trainer import Trainer, TrainState
from cora_jax.ppo.value_critic import ValueCritic, ValueState
from cora_jax.settings import Settings


@dataclass
class _KeyKeeper:
    """A batch whose state also holds the key of its last step, so that it can be replayed."""

    inner: EnvBatch
    spec: EnvSpec
    num_envs: int

    def reset(self, key: Array) -> tuple[EnvState, Observation]:
        state, observation = self.inner.reset(key)
        return (state, key), observation

    def step(self, key: Array, state: EnvState, actions: Array) -> tuple[EnvState, BatchStep]:
        state, step = self.inner.step(key, state[0], actions)
        return (state, key), step

    def close(self) -> None:
        self.inner.close()


class Replays(NamedTuple):
    """One-step targets under actions that are sampled again from the policy."""

    all_resampled: Array
    """[time, draw, env]: with every agent's action resampled."""
    others_resampled: Array
    """[time, env, agent]: with all but this agent's resampled, averaged over the draws."""


class LookaheadTrainer(Trainer):
    """MAPPO's trainer, which replays each step with `draws` other joint actions."""

    critic: ValueCritic

    def __init__(self, envs: EnvBatch, settings: Settings, draws: int) -> None:
        super().__init__(_KeyKeeper(envs, envs.spec, envs.num_envs), "mappo", settings)
        self.draws = draws

    def update(self, state: TrainState, progress: chex.Numeric = 0.0) -> tuple[TrainState, Metrics]:
        """Does what `Trainer.update` does, with credits from the replays."""
        hyper, state = state.hyper, state._replace(hyper=state.hyper.annealed(progress))
        key, rollout_key, value_key, actor_key = jax.random.split(state.key, 4)
        episodes, rollout, replays = self.collect_and_replay(rollout_key, state)
        value, batch, _ = self.update_and_estimate(value_key, state, rollout)

        expected = replays.all_resampled.mean(1)
        decay = state.hyper.gamma * state.hyper.gae_lambda
        remainder = batch.advantages - discounted_sums(batch.targets - expected, batch.ended, decay)
        credits = replays.others_resampled + (remainder - expected)[..., None]
        errors = replays.all_resampled - batch.values[:, None]
        metrics = {"action_share": errors.var(1, ddof=1).mean() / (errors**2).mean()}

        actor_batch = self.actor_batch(state, batch, credits)
        state = self.improve_actors(actor_key, state, actor_batch)[0]
        state = state._replace(key=key, hyper=hyper, value=value, episodes=episodes)
        return self._track_inputs(state, rollout.observation), episode_totals(rollout) | metrics

    def collect_and_replay(
        self, key: Array, state: TrainState
    ) -> tuple[Episodes, Rollout, Replays]:
        """Collects a rollout, and replays each of its steps under resampled actions."""
        n = self.envs.spec.num_agents

        def advance(before: Episodes, keys: Array) -> tuple[Episodes, tuple[Rollout, Replays]]:
            after, rollout = collect(keys[0], self.envs, self.policy, state.policy, before, 1)
            step = jax.tree.map(lambda x: x[0], rollout)
            others = step.distribution.sample(keys[1], (self.draws,))

            def replay(resampled: Array) -> Array:
                resampled = resampled.reshape(n, *[1] * (step.actions.ndim - 2))
                actions = step.distribution.for_env(jnp.where(resampled, others, step.actions))
                return jax.vmap(lambda x: self._target(state, before, after, x))(actions)

            targets = jax.lax.map(replay, ~jnp.eye(n + 1, n, k=-1, dtype=bool))
            return after, (step, Replays(targets[0], targets[1:].mean(1).T))

        keys = jax.random.split(key, (self.settings.rollout_steps, 2))
        episodes, played = jax.lax.scan(advance, state.episodes, keys)
        return episodes, played[0], played[1]

    def _target(
        self, state: TrainState, before: Episodes, after: Episodes, actions: Array
    ) -> Array:
        """r + γ V(s') [env] if the step from `before` to `after` had taken these `actions`."""
        step = self.envs.step(after.env_state[1], before.env_state, actions)[1]
        reached, outcome = step.reached_state[None], step.outcome
        assert isinstance(state.value, ValueState)
        values = self.critic.evaluate(state.value, reached, reached, outcome.terminated[None])
        return one_step_targets(
            outcome.reward, values.next_values[0], outcome.terminated, state.hyper.gamma
        )

"""The centralised value critic V(s)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from cora_envs.protocol import EnvSpec
from cora_jax.learning.fit import Learner, Metrics, Schedule, fit, replayed_memory
from cora_jax.learning.layers import Tower, forget
from cora_jax.learning.moments import Moments
from cora_jax.settings import Hyper, Settings


class ValueState(NamedTuple):
    learner: Learner
    memory: Array
    """[env, width] at the start of the next rollout."""
    state_moments: Moments
    return_moments: Moments


class Values(NamedTuple):
    states: Array
    """[time, env, state_size], normalised."""
    here: Array
    """[time, env]: V(s), in units of reward."""
    reached: Array
    """[time, env]: V(s'), of the state that the step led to even where an episode ends."""
    final_memory: Array


class ValueCritic:
    def __init__(self, spec: EnvSpec, settings: Settings) -> None:
        self.spec = spec
        self.settings = settings
        self.tower = Tower(settings.hidden_size, 1, settings.recurrent, output_gain=0.1)

    def init(self, key: Array) -> ValueState:
        memory = jnp.zeros((self.settings.num_envs, self.tower.memory_size), jnp.float32)
        params = self.tower.init(key, memory[0], jnp.zeros(self.spec.state_size))
        return ValueState(
            Learner.new(params), memory, Moments.empty((self.spec.state_size,)), Moments.empty()
        )

    def evaluate(self, critic: ValueState, states: Array, reached: Array, ended: Array) -> Values:
        if self.settings.normalize_obs:
            states = critic.state_moments.normalize_input(states)
            reached = critic.state_moments.normalize_input(reached)
        params = critic.learner.params
        memories, here = self._unroll(params, critic.memory, states, ended)
        there: Any = self.tower.apply(params, memories, reached)[1]
        return Values(
            states,
            critic.return_moments.denormalize(here),
            critic.return_moments.denormalize(there[..., 0]),
            forget(memories[-1], ended[-1]),
        )

    def learn(
        self,
        key: Array,
        critic: ValueState,
        values: Values,
        targets: Array,
        ended: Array,
        hyper: Hyper,
    ) -> tuple[ValueState, Metrics]:
        settings = self.settings
        moments = critic.return_moments
        if settings.normalize_values:
            moments = moments.update(targets)

        def loss(params: Any, batch: tuple[Array, ...]) -> tuple[Array, Metrics]:
            memory, states, ended, targets = batch
            error = jnp.mean((self._unroll(params, memory[0], states, ended)[1] - targets) ** 2)
            return error, {"value_loss": error}

        memory = replayed_memory(critic.memory, len(ended))
        data = (memory, values.states, ended, moments.normalize(targets))
        schedule = Schedule(settings.epochs, settings.minibatches, settings.recurrent)
        learner, metrics = fit(
            key, critic.learner, loss, data, schedule, hyper.critic_lr, hyper.max_grad_norm
        )
        return ValueState(learner, values.final_memory, critic.state_moments, moments), metrics

    def _unroll(self, params: Any, memory: Array, states: Array, ended: Array) -> tuple[Any, Any]:
        result: Any = self.tower.apply(params, memory, states, ended, method=Tower.unroll)
        return result[0], result[1][..., 0]

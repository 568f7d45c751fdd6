"""Many copies of a task, each restarting when its episode ends."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.protocol import BatchStep, Env, EnvBatch, EnvSpec, HostEnv, Observation


@dataclass
class _VmappedBatch:
    env: Env
    spec: EnvSpec
    num_envs: int

    def reset(self, key: Array) -> tuple[Any, Observation]:
        state = jax.vmap(self.env.reset)(jax.random.split(key, self.num_envs))
        return state, jax.vmap(self.env.observe)(state)

    def step(self, key: Array, state: Any, actions: Array) -> tuple[Any, BatchStep]:
        keys = jax.random.split(key, (2, self.num_envs))
        return jax.vmap(self._step_one)(keys[0], keys[1], state, actions)

    def close(self) -> None:
        """Nothing lives on the host."""

    def _step_one(
        self, step_key: Array, reset_key: Array, state: Any, actions: Array
    ) -> tuple[Any, BatchStep]:
        reached, outcome = self.env.step(step_key, state, actions)
        done = outcome.terminated | outcome.truncated
        state = jax.tree.map(
            lambda fresh, old: jnp.where(done, fresh, old), self.env.reset(reset_key), reached
        )
        # Only the global state of `reached` is used, so XLA drops the agents' views of it.
        reached_state = self.env.observe(reached).state
        return state, BatchStep(self.env.observe(state), outcome, reached_state, jnp.array(False))


def open_batch(env: Env | HostEnv, num_envs: int) -> EnvBatch:
    """`num_envs` self-resetting copies of a task. Close the batch when done."""
    if isinstance(env, HostEnv):
        return env.open(num_envs)
    return _VmappedBatch(env, env.spec, num_envs)

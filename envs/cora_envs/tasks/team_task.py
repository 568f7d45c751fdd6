"""What the tasks of large teams have in common."""

from abc import ABC, abstractmethod

import jax.numpy as jnp
from jax import Array

from cora_envs.protocol import EnvSpec, EnvState, Observation, Outcome


class TeamTask(ABC):
    """Every agent lives, may take any action, and has a reward of its own."""

    spec: EnvSpec

    @abstractmethod
    def reset(self, key: Array) -> EnvState: ...

    @abstractmethod
    def observe(self, state: EnvState) -> Observation: ...

    @abstractmethod
    def step_agents(
        self, key: Array, state: EnvState, actions: Array
    ) -> tuple[EnvState, Outcome, Array]:
        """What `step` returns, and each agent's reward: float32 [agent]."""

    def step(self, key: Array, state: EnvState, actions: Array) -> tuple[EnvState, Outcome]:
        state, outcome, _ = self.step_agents(key, state, actions)
        return state, outcome

    def _observation(self, agents: Array, state: Array) -> Observation:
        """From the agents' views [agent, obs_size], and a global state of any shape."""
        spec = self.spec
        return Observation(
            agents.astype(jnp.float32),
            state.ravel().astype(jnp.float32),
            jnp.ones((spec.num_agents, spec.action_size), bool),
            jnp.ones(spec.num_agents, bool),
        )

    def _outcome(self, rewards: Array, terminated: Array | bool = False) -> Outcome:
        """From the rewards [agent]. An episode that does not terminate ends at `max_steps`."""
        reward = rewards.sum() if self.spec.agent_rewards == "sum" else rewards.mean()
        no = jnp.array(False)
        return Outcome(reward, jnp.asarray(terminated), truncated=no, won=no)

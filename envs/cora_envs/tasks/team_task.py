"""What the tasks of large teams have in common."""

import math
from abc import ABC, abstractmethod

import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.protocol import EnvSpec, EnvState, Observation, Outcome

ABOVE, BELOW, LEFT, RIGHT = SIDES = range(4)
OPPOSITE = (BELOW, ABOVE, RIGHT, LEFT)
DIRECTIONS = np.array([(0, 1), (0, -1), (-1, 0), (1, 0)])
"""[side, 2]: each side's x and y in a picture."""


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


class Lattice:
    """A grid with no edges, for any number of agents.

    The agents fill rows of `isqrt(agents)` like the words on a page. Each row runs on into the
    next, and the last into the first. So agent i's neighbours are i ± 1 and i ± columns, modulo the
    team's size, and every place is like every other.
    """

    def __init__(self, agents: int) -> None:
        self.agents, self.columns = agents, math.isqrt(agents)
        self._offsets = (-self.columns, self.columns, -1, 1)

    def neighbours(self) -> Array:
        """int32 [agent, side]."""
        return self.around(jnp.arange(self.agents, dtype=jnp.int32))

    def at(self, side: int, values: Array) -> Array:
        """[agent, ...] -> [agent, ...]: the value of each agent's neighbour on one side."""
        return jnp.roll(values, -self._offsets[side], axis=0)

    def around(self, values: Array) -> Array:
        """[agent, ...] -> [agent, side, ...]: the values of each agent's neighbours."""
        return jnp.stack([self.at(side, values) for side in SIDES], axis=1)

    def with_neighbours(self, features: Array) -> Array:
        """[agent, feature] -> [agent, 5 × feature]: an agent's own, then its neighbours'."""
        return jnp.concatenate([features, *(self.at(side, features) for side in SIDES)], axis=1)

    def places(self) -> np.ndarray:
        """[agent, 2]: each agent's x and y in a picture."""
        rows, columns = np.divmod(np.arange(self.agents), self.columns)
        return np.stack([columns, -rows], axis=1)

"""The Beach Problem Domain, with the capacity objective and the defaults of MOMAland's version.

Each tourist starts in a random section and may move one section a step. At the end, a section
with x tourists is worth L = x exp(−x / capacity), and the team earns the sum of L over sections.
A tourist's reward is its equal share of its section's L, so that the rewards add up to the team's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.protocol import EnvSpec, Observation, Outcome
from cora_envs.tasks.dilemmas.beach.viewer import draw_beach
from cora_envs.tasks.teams.task import TeamTask

LEFT, STAY, RIGHT = ACTIONS = range(3)


class State(NamedTuple):
    sections: Array
    """int32 [agent]."""
    time: Array
    """int32 []."""


class Beach(TeamTask):
    def __init__(self, agents: int, steps: int, sections: int, capacity: int) -> None:
        self.sections, self.capacity = sections, capacity
        self.spec = EnvSpec(
            obs_sizes=(sections + 2,) * agents,
            action_sizes=(len(ACTIONS),) * agents,
            state_size=sections + 1,
            max_steps=steps,
            agent_rewards="sum",
        )

    def reset(self, key: Array) -> State:
        sections = jax.random.randint(key, (self.spec.num_agents,), 0, self.sections, jnp.int32)
        return State(sections, jnp.int32(0))

    def step_agents(self, key: Array, state: State, actions: Array) -> tuple[State, Outcome, Array]:
        sections = jnp.clip(state.sections + actions.astype(jnp.int32) - STAY, 0, self.sections - 1)
        state = State(sections, state.time + 1)
        over = state.time >= self.spec.max_steps
        rewards = jnp.where(over, jnp.exp(-self.crowds(state) / self.capacity)[sections], 0)
        return state, self._outcome(rewards, terminated=over), rewards

    def observe(self, state: State) -> Observation:
        """An agent sees its section, the crowd there and the time. The critics see every crowd."""
        agents = self.spec.num_agents
        crowds = self.crowds(state) * self.sections / agents - 1
        time = state.time[None] / self.spec.max_steps
        own = jax.nn.one_hot(state.sections, self.sections)
        views = jnp.column_stack([own, crowds[state.sections], jnp.repeat(time, agents)])
        return self._observation(views, jnp.concatenate([crowds, time]))

    def crowds(self, state: State) -> Array:
        """float32 [section]: the number of tourists."""
        return jax.nn.one_hot(state.sections, self.sections, dtype=jnp.float32).sum(0)

    def draw(self, states: State) -> list[np.ndarray]:
        return draw_beach(np.asarray(states.sections), self.sections, self.capacity)

"""The Beach Problem Domain, with the capacity objective and the defaults of MOMAland's version.

Each tourist starts in a random section and may move one section a step. At the end, a section
with x tourists is worth L = x exp(−x / capacity), and the team earns the sum of L over sections.
A tourist's reward is its equal share of its section's L, so that the rewards add up to the team's.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.protocol import EnvSpec, Observation, Outcome
from cora_envs.tasks.canvas import AMBER, GREEN, RED, Canvas, shade
from cora_envs.tasks.team_task import TeamTask

LEFT, STAY, RIGHT = ACTIONS = range(3)

_SEA, _SANDS = "#3597c4", ("#f6ecd2", "#eee0bd")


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
        """Each section's tourists in rows: green up to its capacity, red at three times that."""
        crowds = (np.asarray(states.sections)[..., None] == np.arange(self.sections)).sum(1)
        width = 1 / self.sections
        abreast = math.ceil(math.sqrt(crowds.max() * width / 0.7))
        gap = min(0.9 * width / abreast, 0.7 / math.ceil(crowds.max() / abreast))
        frames = []
        for counts in crowds:
            canvas = Canvas((0.5, 0.5), 0.5)
            canvas.line((0, 0.07), (1, 0.07), 0.14, _SEA)
            for section, count in enumerate(counts):
                middle = (section + 0.5) * width
                canvas.line((middle, 0.14), (middle, 0.92), width, _SANDS[section % 2])
                colour = shade((GREEN, AMBER, RED), (count / self.capacity - 1) / 2)
                for row, column in zip(*np.divmod(np.arange(count), abreast), strict=True):
                    centre = (middle + (column - (abreast - 1) / 2) * gap, 0.16 + (row + 0.5) * gap)
                    canvas.disc(centre, 0.4 * gap, colour)
            worth = (counts * np.exp(-counts / self.capacity)).sum()
            frames.append(canvas.finish(f"{counts.sum()} tourists, worth {worth:.2f}"))
        return frames

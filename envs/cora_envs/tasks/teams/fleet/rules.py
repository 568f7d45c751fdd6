"""Robots on a square floor that wraps round. Each earns 1 at its goal, and then gets a new one.

A robot moves only into a cell that is empty now and that no other robot wants. So two robots that
insist on their ways can block each other for good.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.protocol import EnvSpec, Observation, Outcome
from cora_envs.tasks.teams.fleet.viewer import draw_fleet
from cora_envs.tasks.teams.floor import MOVES, NOBODY, STAY, Floor, diamond
from cora_envs.tasks.teams.task import TeamTask

STEPS = 64
SPACING = 1.6
"""The floor's side over the root of the team's size: robots fill about two cells in five."""
WINDOW = diamond(2)
"""The cells that a robot sees, which are those of all robots that could block its next move."""
_SMALLEST_SIDE = 5  # The window must not wrap round onto itself.


class State(NamedTuple):
    floor: Floor
    goals: Array
    """int32 [agent, 2]: rows and columns."""


class Fleet(TeamTask):
    def __init__(self, agents: int, neighbours: bool = True) -> None:
        self.side = max(int(SPACING * math.sqrt(agents)), _SMALLEST_SIDE)
        self.spec = EnvSpec(
            obs_sizes=(4 + 3 * len(WINDOW),) * agents,
            action_sizes=(len(MOVES),) * agents,
            state_size=9 * agents,
            max_steps=STEPS,
            agent_rewards="mean",
            neighbours=len(WINDOW) if neighbours else 0,
            metrics=("blocked", "deliveries"),
        )

    def reset(self, key: Array) -> State:
        # A batch draws a reset at every step, and bits cost less than `randint`, which draws twice.
        agents = self.spec.num_agents
        bits = jax.random.bits(key, (2 * agents + 1,), jnp.uint32)
        floor = Floor.scattered(bits[agents:], (self.side, self.side))
        return State(floor, self._new_goals(bits[:agents], floor))

    def step_agents(self, key: Array, state: State, actions: Array) -> tuple[State, Outcome, Array]:
        floor = state.floor.moved(actions)
        arrived = (floor.positions == state.goals).all(1)
        bits = jax.random.bits(key, arrived.shape, jnp.uint32)
        goals = jnp.where(arrived[:, None], self._new_goals(bits, floor), state.goals)
        rewards = arrived.astype(jnp.float32)
        return State(floor, goals), self._outcome(rewards), rewards

    def observe(self, state: State) -> Observation:
        """An agent sees the way to its goal, and who is in its window and heading where.

        The critics see each robot's position, way and distance, and which of its sides are taken.
        """
        ways, near = self.ways(state), self.neighbours(state)
        headings = jnp.sign(ways)
        robots = jnp.concatenate([jnp.ones_like(ways[:, :1]), headings], axis=1)
        window = jnp.where((near != NOBODY)[..., None], robots[near], 0).reshape(len(near), -1)
        views = jnp.concatenate([ways / 3, headings, window], axis=1)

        half = self.side / 2
        everything = [
            state.floor.positions / half - 1,
            ways / half,
            jnp.abs(ways).sum(1, keepdims=True) / half - 1,
            state.floor.occupants_at(MOVES[1:]) != NOBODY,
        ]
        return self._observation(views, jnp.concatenate(everything, axis=1))

    def neighbours(self, state: State) -> Array:
        """int32 [agent, 12]: who is in each cell of the window, or −1."""
        return state.floor.occupants_at(WINDOW)

    def step_metrics(self, state: State, actions: Array, next_state: State) -> dict[str, Array]:
        positions = next_state.floor.positions
        return {
            "blocked": (actions != STAY) & (positions == state.floor.positions).all(1),
            "deliveries": (positions == state.goals).all(1),
        }

    def ways(self, state: State) -> Array:
        """int32 [agent, 2]: the shortest way to each goal, in rows and columns."""
        half = self.side // 2
        return (state.goals - state.floor.positions + half) % self.side - half

    def draw(self, states: State) -> list[np.ndarray]:
        return draw_fleet(self.side, np.asarray(states.floor.positions), np.asarray(states.goals))

    def _new_goals(self, bits: Array, floor: Floor) -> Array:
        """uint32 [agent] -> int32 [agent, 2]: any cell but the robot's own."""
        cells = 1 + (bits % (self.side**2 - 1)).astype(jnp.int32)
        return (floor.positions + jnp.stack(jnp.divmod(cells, self.side), axis=1)) % self.side

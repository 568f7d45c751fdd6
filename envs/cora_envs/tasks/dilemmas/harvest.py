"""Harvest, with the rules of Vinitsky et al.'s open version of the game of Hughes et al. (2018).

An agent earns 1 for each apple that it steps on. An apple regrows with a probability that depends
on the apples in the eight cells around it, and never when there are none. An agent may also fire
a beam, three cells wide and five long, which costs it 1 and costs each agent that it hits 50.

A cell is a flat index into the floor, which has a margin of walls so that no look-up leaves it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.neighbours import nearest
from cora_envs.protocol import EnvSpec, Observation, Outcome
from cora_envs.tasks.canvas import AMBER, GREEN, board
from cora_envs.tasks.team_task import TeamTask

LEFT, RIGHT, FORWARD, BACK, STAY, CLOCKWISE, ANTICLOCKWISE, FIRE = ACTIONS = range(8)
MOVES = np.array([(0, -1), (0, 1), (-1, 0), (1, 0), (0, 0), (0, 0), (0, 0), (0, 0)])
"""[action, 2]: in rows and columns, like every offset here, for an agent that faces up."""
REGROWTH = (0.0, 0.005, 0.02, 0.05)
"""By the number of apples around. More than three count as three."""
FIRING_COST, FINE = 1.0, 50.0
BEAM_LENGTH = 5
RAYS = np.array([[(-d - (c == 0), c) for d in range(BEAM_LENGTH)] for c in (-1, 0, 1)])
"""[ray, cell, 2]: the outer rays start beside the agent. Each stops at the first agent on it."""
CELLS_PER_AGENT = 31.5
"""With 16 agents, the floor has about the area of the original's."""
NEIGHBOURS = 6
_NOBODY = -1

_GROUND, _AGENT = "#17202b", "#818cf8"
_FACING = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])


class State(NamedTuple):
    cells: Array
    """int32 [agent]."""
    facing: Array
    """int32 [agent]: quarter turns clockwise from up."""
    apples: Array
    """bool [cell]."""
    fired: Array
    """bool [agent]: in the last step. Only the viewer reads it."""


def square(reach: int) -> np.ndarray:
    """[cell, 2]: the offsets of the other cells of a square, in reading order."""
    span = range(-reach, reach + 1)
    return np.array([(row, column) for row in span for column in span if row or column])


class Harvest(TeamTask):
    def __init__(self, agents: int, steps: int, view: int) -> None:
        self.side, self.margin = round(math.sqrt(CELLS_PER_AGENT * agents)), max(view, BEAM_LENGTH)
        self.width = self.side + 2 * self.margin
        self.window = square(view)
        self.walls = ~np.pad(np.ones((self.side, self.side), bool), self.margin).ravel()
        self.orchard = np.pad(_patches(self.side), self.margin).ravel()
        self._trees = np.flatnonzero(self.orchard).astype(np.int32)
        self._bare = np.flatnonzero(~self.orchard & ~self.walls).astype(np.int32)
        self.spec = EnvSpec(
            obs_sizes=(3 * len(self.window),) * agents,
            action_sizes=(len(ACTIONS),) * agents,
            state_size=len(self._trees) + 6 * agents,
            max_steps=steps,
            agent_rewards="mean",
            neighbours=min(NEIGHBOURS, agents - 1),
        )

    def reset(self, key: Array) -> State:
        """Each agent starts in its own run of the bare cells, so that no shuffle is needed."""
        agents, (cell_key, facing_key) = self.spec.num_agents, jax.random.split(key)
        bounds = (np.arange(agents + 1) * len(self._bare) // agents).astype(np.int32)
        starts = jax.random.randint(cell_key, (agents,), bounds[:-1], bounds[1:], jnp.int32)
        facing = jax.random.randint(facing_key, (agents,), 0, 4, jnp.int32)
        cells = jnp.asarray(self._bare)[starts]
        return State(cells, facing, jnp.asarray(self.orchard), jnp.zeros(agents, bool))

    def step_agents(self, key: Array, state: State, actions: Array) -> tuple[State, Outcome, Array]:
        move_key, growth_key = jax.random.split(key)
        turns = (actions == CLOCKWISE).astype(jnp.int32) - (actions == ANTICLOCKWISE)
        cells = self._moved(move_key, state, actions)
        state = State(cells, (state.facing + turns) % 4, state.apples, actions == FIRE)
        occupants = self.occupants(state)
        rewards = (
            state.apples[cells] - FIRING_COST * state.fired - FINE * self._hits(state, occupants)
        )
        rewards = rewards.astype(jnp.float32)
        apples = self._regrown(growth_key, state.apples, occupants == _NOBODY)
        return state._replace(apples=apples), self._outcome(rewards), rewards

    def observe(self, state: State) -> Observation:
        """An agent sees the apples, agents and walls around it, turned so that it faces up.

        The critics see every apple, and each agent's position and direction.
        """
        seen = self.cells_at(state, self.window)
        layers = [state.apples, self.occupants(state) != _NOBODY, jnp.asarray(self.walls)]
        views = jnp.concatenate([layer[seen] for layer in layers], axis=1)
        places = 2 * (self.positions(state.cells) + 0.5) / self.side - 1
        agents = jnp.concatenate([places, jax.nn.one_hot(state.facing, 4)], axis=1)
        return self._observation(
            views, jnp.concatenate([state.apples[self._trees], agents.ravel()])
        )

    def neighbours(self, state: State) -> Array:
        """int32 [agent, k]: the nearest agents."""
        return nearest(self.positions(state.cells), self.spec.neighbours)

    def positions(self, cells: Array) -> Array:
        """int32 [...] -> int32 [..., 2]: rows and columns inside the walls."""
        return jnp.stack(jnp.divmod(cells, self.width), axis=-1) - self.margin

    def occupants(self, state: State) -> Array:
        """int32 [cell]: the agent there, or −1."""
        agents = jnp.arange(self.spec.num_agents, dtype=jnp.int32)
        return jnp.full(self.width**2, _NOBODY, jnp.int32).at[state.cells].set(agents)

    def cells_at(self, state: State, offsets: np.ndarray) -> Array:
        """[offset, 2] -> int32 [agent, offset]: the cells there, as each agent faces."""
        rows, columns = offsets.T
        turned = [(rows, columns), (columns, -rows), (-rows, -columns), (-columns, rows)]
        steps = jnp.asarray([row * self.width + column for row, column in turned], jnp.int32)
        return state.cells[:, None] + steps[state.facing]

    def draw(self, states: State) -> list[np.ndarray]:
        """Green apples, agents with an eye on the side that they face, and a line for a beam."""
        inside, last = (slice(self.margin, -self.margin),) * 2, self.side - 1
        apples = np.reshape(states.apples, (-1, self.width, self.width))[:, *inside]
        positions = np.asarray(self.positions(states.cells))
        facing, fired = np.asarray(states.facing), np.asarray(states.fired)
        places = np.stack([positions[..., 1], -positions[..., 0]], axis=-1)
        frames = []
        for grown, now, looks, firing in zip(apples, places, _FACING[facing], fired, strict=True):
            canvas = board(np.array([(0, -last), (last, 0)]), 0.7, _GROUND)
            for row, column in np.argwhere(grown):
                canvas.disc((column, -row), 0.3, GREEN)
            for place, look in zip(now[firing], looks[firing], strict=True):
                end = np.clip(place + BEAM_LENGTH * look, (0, -last), (last, 0))
                canvas.line(place, end, 0.15, AMBER)
            for place, look in zip(now, looks, strict=True):
                canvas.disc(place, 0.45, _AGENT)
                canvas.disc(place + 0.24 * look, 0.12, _GROUND)
            frames.append(canvas.finish(f"{len(now)} gatherers, {grown.sum()} apples"))
        return frames

    def _moved(self, key: Array, state: State, actions: Array) -> Array:
        """int32 [agent]. Of the agents that want an empty cell, a random one gets it."""
        agents = self.spec.num_agents
        wanted = self.cells_at(state, MOVES)[jnp.arange(agents), actions]
        # Whole numbers that differ modulo the team's size, so that no two agents tie.
        levels = min(2**20, 2**31 // agents)
        priority = jax.random.randint(key, (agents,), 0, levels, jnp.int32) * agents
        priority += jnp.arange(agents, dtype=jnp.int32)
        highest = jnp.zeros(self.width**2, jnp.int32).at[wanted].max(priority)
        empty = (self.occupants(state) == _NOBODY) & ~self.walls
        return jnp.where(empty[wanted] & (highest[wanted] == priority), wanted, state.cells)

    def _hits(self, state: State, occupants: Array) -> Array:
        """int32 [agent]: the number of rays that hit each agent."""
        agents = self.spec.num_agents
        lit = occupants[self.cells_at(state, RAYS.reshape(-1, 2))].reshape(agents, len(RAYS), -1)
        first = jnp.take_along_axis(lit, (lit != _NOBODY).argmax(2, keepdims=True), 2)[..., 0]
        hit = state.fired[:, None] & (first != _NOBODY)
        return jnp.zeros(agents, jnp.int32).at[first].add(hit.astype(jnp.int32))

    def _regrown(self, key: Array, apples: Array, vacant: Array) -> Array:
        """bool [cell]: the apples after those under the agents are eaten and others have grown."""
        apples &= vacant
        around = apples[self._trees[:, None] + square(1) @ (self.width, 1)].sum(1)
        grows = jax.random.bernoulli(key, jnp.asarray(REGROWTH)[jnp.minimum(around, 3)])
        return apples.at[self._trees].max(grows & vacant[self._trees])


def _patches(side: int) -> np.ndarray:
    """bool [row, column]: crosses of five trees, in chains whose crosses touch at a corner."""
    rows, columns = np.indices((side, side))
    return np.isin((columns - 3 * rows) % 15, np.array([0, 1, -1, 3, -3]) % 15)

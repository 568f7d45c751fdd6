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
from cora_envs.tasks.canvas import AMBER, RED, board, shade
from cora_envs.tasks.team_task import TeamTask

STEPS = 64
SPACING = 1.6
"""The floor's side over the root of the team's size: robots fill about two cells in five."""
NOBODY = -1
STAY, UP, DOWN, LEFT, RIGHT = range(5)
MOVES = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)], np.int32)
"""[action, 2]: in rows and columns."""
WINDOW = np.array(
    [(r, c) for r in range(-2, 3) for c in range(-2, 3) if 0 < abs(r) + abs(c) <= 2], np.int32
)
"""The cells that a robot sees, which are those of all robots that could block its next move."""
_SMALLEST_SIDE = 5  # The window must not wrap round onto itself.

_GROUND, _TILE = "#17202b", "#1f2a38"
_ROBOTS = ("#5eead4", "#38bdf8", "#818cf8")
_TRAIL = 4
_STUCK_AFTER = 3


class Floor(NamedTuple):
    """Who is where, both ways round, so that nothing here has to sort or scatter."""

    positions: Array
    """int32 [agent, 2]: rows and columns."""
    occupants: Array
    """int32 [row, column]: the agent in each cell, or NOBODY."""

    @staticmethod
    def scattered(bits: Array, shape: tuple[int, int]) -> "Floor":
        """Random cells from uint32 [agent + 1] random bits, without a shuffle's sort.

        The cells, in reading order from a random one, are cut into a run for each agent, which
        takes any cell of its run.
        """
        agents, cells = len(bits) - 1, shape[0] * shape[1]
        bounds = np.arange(agents + 1, dtype=np.int32) * cells // agents
        lengths = np.diff(bounds)
        draws = (bits % np.append(lengths, cells).astype(np.uint32)).astype(jnp.int32)
        first, taken = draws[-1], (draws[-1] + bounds[:-1] + draws[:-1]) % cells
        owners = jnp.roll(np.repeat(np.arange(agents, dtype=np.int32), lengths), first)
        occupants = jnp.where(taken[owners] == jnp.arange(cells), owners, NOBODY)
        return Floor(jnp.stack(jnp.divmod(taken, shape[1]), axis=1), occupants.reshape(shape))

    def occupants_at(self, offsets: np.ndarray) -> Array:
        """[cell, 2] -> int32 [agent, cell]: who is at these offsets from each agent."""
        reach = int(np.abs(offsets).max())
        padded = jnp.pad(self.occupants, reach, mode="wrap")
        strides = np.array([padded.shape[1], 1], np.int32)
        centres = ((self.positions + reach) * strides).sum(1)
        return padded.ravel()[centres[:, None] + offsets @ strides]

    def moved(self, actions: Array) -> "Floor":
        """After int32 [agent] moves. A move works only into an empty cell that no other wants."""
        taken = self.occupants != NOBODY
        wishes = jnp.where(taken, actions[self.occupants], STAY)
        entering = jnp.stack(
            [
                jnp.roll(jnp.where(wishes == move, self.occupants, NOBODY), MOVES[move], (0, 1))
                for move in (UP, DOWN, LEFT, RIGHT)
            ]
        )
        admits = ~taken & ((entering != NOBODY).sum(0) == 1)

        shape = np.array(self.occupants.shape, np.int32)
        targets = (self.positions + jnp.asarray(MOVES)[actions]) % shape
        moves = admits[targets[:, 0], targets[:, 1]]
        remaining = jnp.where(moves[self.occupants], NOBODY, self.occupants)
        return Floor(
            jnp.where(moves[:, None], targets, self.positions),
            jnp.where(admits, entering.max(0), remaining),
        )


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
        """Robots with their trails, each looking towards its goal, which is a small square.

        A robot is red while it is stuck, and gold as it arrives.
        """
        side, positions, goals = self.side, *map(np.asarray, (states.floor.positions, states.goals))
        places, targets = (np.stack([x[..., 1], -x[..., 0]], axis=-1) for x in (positions, goals))
        tiles = np.array([(x, -y) for x in range(side) for y in range(side)])
        agents = places.shape[1]
        colours = [shade(_ROBOTS, share) for share in np.linspace(0, 1, agents)]
        arrivals = (np.diff(goals, axis=0, prepend=goals[:1]) != 0).any(2)
        frames = []
        for t, now in enumerate(places):
            canvas = board(tiles, 0.7, _GROUND)
            for tile in tiles:
                canvas.square(tile, 0.9, _TILE)
            for target, colour in zip(targets[t], colours, strict=True):
                canvas.square(target, 0.2, shade((_TILE, colour), 0.6))
            for age in reversed(range(min(t, _TRAIL))):
                fresh = 1 - age / _TRAIL
                for start, end, colour in zip(
                    places[t - age - 1], places[t - age], colours, strict=True
                ):
                    if np.abs(end - start).sum() == 1:  # Not across the floor's edge.
                        faded = shade((_TILE, colour), 0.5 * fresh)
                        canvas.line(start, end, 0.3 * fresh, faded)
                        canvas.disc(start, 0.15 * fresh, faded)

            stuck = (places[max(t - _STUCK_AFTER, 0) : t] == now).all((0, 2)) & (t >= _STUCK_AFTER)
            ways = (targets[t] - now + side / 2) % side - side / 2
            looks = ways / np.maximum(np.linalg.norm(ways, axis=1, keepdims=True), 1)
            for agent, place in enumerate(now):
                colour = AMBER if arrivals[t, agent] else RED if stuck[agent] else colours[agent]
                if arrivals[t, agent]:
                    canvas.disc(place, 0.52, shade((_TILE, AMBER), 0.35))
                canvas.disc(place, 0.34, colour)
                canvas.disc(place + 0.17 * looks[agent], 0.09, _GROUND)
            frames.append(
                canvas.finish(f"{agents} robots, {arrivals[: t + 1].sum()} goals reached")
            )
        return frames

    def _new_goals(self, bits: Array, floor: Floor) -> Array:
        """uint32 [agent] -> int32 [agent, 2]: any cell but the robot's own."""
        cells = 1 + (bits % (self.side**2 - 1)).astype(jnp.int32)
        return (floor.positions + jnp.stack(jnp.divmod(cells, self.side), axis=1)) % self.side

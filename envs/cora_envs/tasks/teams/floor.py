"""Agents on a grid that wraps round, at most one in a cell. Nothing here sorts or scatters."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

NOBODY = -1
STAY, UP, DOWN, LEFT, RIGHT = range(5)
MOVES = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)], np.int32)
"""[action, 2]: in rows and columns."""


def diamond(reach: int) -> np.ndarray:
    """int32 [cell, 2]: the offsets of the other cells within `reach` moves, in reading order."""
    span = range(-reach, reach + 1)
    return np.array([(r, c) for r in span for c in span if 0 < abs(r) + abs(c) <= reach], np.int32)


class Floor(NamedTuple):
    """Who is where, both ways round, so that either question is one look-up."""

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
        return self.look(self.occupants, offsets)

    def look(self, grid: Array, offsets: np.ndarray) -> Array:
        """[row, column], [cell, 2] -> [agent, cell]: the grid at these offsets from each agent."""
        reach = int(np.abs(offsets).max())
        padded = jnp.pad(grid, reach, mode="wrap")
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

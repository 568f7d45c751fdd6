"""A grid whose steps cost next to nothing, so that a run's time is its networks'."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs import EnvSpec, Observation, Outcome

_AGENTS = 3
_MOVES = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)], np.int32)

State = tuple[Array, Array]
"""The agents' cells [agent, 2], and where coins lie [row, column]."""


class Gridworld:
    """Agents collect coins. Each sees the coins, the team, and its own cell if that `is_marked`."""

    def __init__(self, side: int, is_marked: bool) -> None:
        self.side, self.is_marked, cells = side, is_marked, side * side
        self.spec = EnvSpec((3 * cells,) * _AGENTS, (len(_MOVES),) * _AGENTS, 2 * cells, 40)

    def reset(self, key: Array) -> State:
        cell_key, coin_key = jax.random.split(key)
        coins = jax.random.bernoulli(coin_key, 0.3, (self.side, self.side))
        return jax.random.randint(cell_key, (_AGENTS, 2), 0, self.side), coins

    def step(self, key: Array, state: State, actions: Array) -> tuple[State, Outcome]:
        cells = jnp.clip(state[0] + jnp.asarray(_MOVES)[actions], 0, self.side - 1)
        taken, no = state[1] & self._planes(cells).any(0), jnp.array(False)
        return (cells, state[1] & ~taken), Outcome(taken.sum(dtype=jnp.float32), no, no, no)

    def observe(self, state: State) -> Observation:
        own = self._planes(state[0])
        planes = jnp.broadcast_arrays(state[1], own.any(0), own & self.is_marked)
        views = jnp.stack(planes, -1).astype(jnp.float32)
        mask, alive = jnp.ones((_AGENTS, len(_MOVES)), bool), jnp.ones(_AGENTS, bool)
        return Observation(views, views[0, ..., :2], mask, alive)

    def _planes(self, cells: Array) -> Array:
        """bool [agent, row, column]."""
        rows, columns = (cells[:, axis, None] == np.arange(self.side) for axis in (0, 1))
        return rows[:, :, None] & columns[:, None]

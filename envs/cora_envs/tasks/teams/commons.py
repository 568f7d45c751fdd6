"""Between each two neighbours lies a stock of fish, which both may fish and over-fishing ruins.

A stock s, from 0 to 1, under b boats yields CATCH × s to each, which leaves s' = s (1 − CATCH × b).
It then grows by u × GROWTH × s'² (1 − s') + INFLOW, with u uniform in [0, 2]. Growth falls with
the square of the stock, so one that has been fished out stays low for most of an episode.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.protocol import EnvSpec, Observation, Outcome
from cora_envs.tasks.canvas import AMBER, INK, RED, board, shade
from cora_envs.tasks.team_task import (
    ABOVE,
    BELOW,
    DIRECTIONS,
    LEFT,
    RIGHT,
    SIDES,
    Lattice,
    TeamTask,
)

STEPS = 64
CATCH = 0.45
GROWTH = 0.5
INFLOW = 0.004
FIRST_STOCKS = (0.2, 0.9)
REST = len(SIDES)
"""The last action. The others send the agent's one boat to the stock on that side."""
FULL_EFFORT = 0.5
"""The boats that a continuous action of 1 sends to a stock. An action of −1 sends none."""

_SAND, _SHORE = "#f6f1e4", "#e9e1cc"
_WATER = (RED, "#e6a15c", "#7cc4c9", "#3597c4", "#1b64a8")
_POND = 0.27


class State(NamedTuple):
    stocks: Array
    """float32 [agent, 2]: the stocks below and to the right of each agent."""
    boats: Array
    """float32 [agent, side]: the boats of the last step. Only the viewer reads them."""


class Commons(TeamTask):
    def __init__(self, agents: int, neighbours: bool = True, continuous: bool = False) -> None:
        self.lattice = Lattice(agents)
        self.spec = EnvSpec(
            obs_sizes=(5 * len(SIDES),) * agents,
            action_sizes=(len(SIDES) if continuous else len(SIDES) + 1,) * agents,
            state_size=2 * agents,
            max_steps=STEPS,
            continuous=continuous,
            agent_rewards="mean",
            neighbours=len(SIDES) if neighbours else 0,
            metrics=("stock",),
        )

    def reset(self, key: Array) -> State:
        agents = self.spec.num_agents
        stocks = jax.random.uniform(key, (agents, 2), jnp.float32, *FIRST_STOCKS)
        return State(stocks, jnp.zeros((agents, len(SIDES)), jnp.float32))

    def step_agents(self, key: Array, state: State, actions: Array) -> tuple[State, Outcome, Array]:
        if self.spec.continuous:
            boats = FULL_EFFORT * (jnp.clip(actions, -1, 1) + 1) / 2
        else:
            boats = jax.nn.one_hot(actions, len(SIDES), dtype=jnp.float32)
        rewards = (CATCH * boats * self.stocks_around(state)).sum(1)

        below = boats[:, BELOW] + self.lattice.at(BELOW, boats[:, ABOVE])
        right = boats[:, RIGHT] + self.lattice.at(RIGHT, boats[:, LEFT])
        left_over = state.stocks * (1 - CATCH * jnp.stack([below, right], axis=1))
        noise = jax.random.uniform(key, left_over.shape, jnp.float32, 0, 2)
        stocks = left_over + noise * GROWTH * left_over**2 * (1 - left_over) + INFLOW
        return State(jnp.minimum(stocks, 1), boats), self._outcome(rewards), rewards

    def observe(self, state: State) -> Observation:
        """An agent sees its four stocks and its neighbours'. The critics see every stock."""
        views = self.lattice.with_neighbours(self.stocks_around(state))
        return self._observation(4 * views - 2, 4 * state.stocks - 2)

    def neighbours(self, state: State) -> Array:
        """int32 [agent, 4]: above, below, left and right."""
        return self.lattice.neighbours()

    def step_metrics(self, state: State, actions: Array, next_state: State) -> dict[str, Array]:
        return {"stock": next_state.stocks.mean()}

    def stocks_around(self, state: State) -> Array:
        """float32 [agent, side]."""
        below, right = state.stocks.T
        above, left = self.lattice.at(ABOVE, below), self.lattice.at(LEFT, right)
        return jnp.stack([above, below, left, right], axis=1)

    def draw(self, states: State) -> list[np.ndarray]:
        """Full stocks are large and blue, ruined ones small and red. A line is a boat out."""
        places = self.lattice.places()
        ponds = (places[:, None] + DIRECTIONS[[BELOW, RIGHT]] / 2).reshape(-1, 2)
        frames = []
        for levels, sent in zip(*map(np.asarray, states), strict=True):
            canvas = board(np.concatenate([places, ponds]), 0.5, _SAND)
            for pond, level in zip(ponds, levels.ravel(), strict=True):
                canvas.disc(pond, _POND + 0.02, _SHORE)
                canvas.disc(pond, _POND * np.sqrt(level), shade(_WATER, level))
            for agent, side in np.argwhere(sent > 0):
                end, size = places[agent] + 0.38 * DIRECTIONS[side], np.sqrt(sent[agent, side])
                canvas.line(places[agent], end, 0.05 * size, INK)
                canvas.disc(end, 0.075 * size, AMBER)
            for place in places:
                canvas.disc(place, 0.1, INK)
            frames.append(canvas.finish(f"{len(places)} fishers, mean stock {levels.mean():.2f}"))
        return frames

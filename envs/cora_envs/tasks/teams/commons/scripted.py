"""Yardsticks for the commons. Each agent acts on what it sees."""

import jax.numpy as jnp
from jax import Array

from cora_envs.tasks.teams.commons.rules import CATCH, FULL_EFFORT, REST, Commons, State
from cora_envs.tasks.teams.lattice import BELOW, RIGHT

RIPE = 0.85
"""One boat leaves 0.47 of this, from where a stock soon recovers."""
FASTEST_GROWTH = 2 / 3
"""The stock at which s² (1 − s) is largest."""


def selfish(env: Commons, key: Array, state: State) -> Array:
    """Take the largest catch there is now."""
    stocks = env.stocks_around(state)
    return jnp.ones_like(stocks) if env.spec.continuous else stocks.argmax(1)


def scripted(env: Commons, key: Array, state: State) -> Array:
    """Take only what a stock can spare. With whole boats, each stock has one keeper."""
    if env.spec.continuous:
        stocks = env.stocks_around(state)
        boats = (1 - FASTEST_GROWTH / stocks) / CATCH / 2
        return jnp.clip(2 * boats / FULL_EFFORT - 1, -1, 1)
    fuller = jnp.where(state.stocks.argmax(1) == 0, BELOW, RIGHT)
    return jnp.where(state.stocks.max(1) > RIPE, fuller, REST)

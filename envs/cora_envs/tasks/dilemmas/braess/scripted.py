"""Yardsticks for Braess's network."""

import jax.numpy as jnp
from jax import Array

from cora_envs.tasks.dilemmas.braess.rules import NARROW_FIRST, SHORTCUT, WIDE_FIRST, Braess, State


def selfish(env: Braess, key: Array, state: State) -> Array:
    """The equilibrium: everyone takes the shortcut."""
    return jnp.full(env.spec.num_agents, SHORTCUT)


def scripted(env: Braess, key: Array, state: State) -> Array:
    """The optimum: half of the drivers take each of the other routes."""
    return jnp.where(jnp.arange(env.spec.num_agents) % 2, WIDE_FIRST, NARROW_FIRST)

"""Yardsticks for the traffic grid. Each agent acts on what it sees."""

from jax import Array

from cora_envs.tasks.teams.traffic.rules import State, Traffic

_TIE_BREAK = 0.01


def selfish(env: Traffic, key: Array, state: State) -> Array:
    """Give green to the longest queue, whatever lies ahead of it."""
    return state.queues.argmax(1)


def scripted(env: Traffic, key: Array, state: State) -> Array:
    """Let the most cars pass. Among equals, serve the queue that most exceeds the one ahead."""
    pressure = state.queues - env.queues_ahead(state)
    return (env.flows(state) + _TIE_BREAK * pressure).argmax(1)

"""An environment of your own: agents on a line must meet at a point that only the first sees.

cora train --env examples.own_env:Rendezvous --env-options agents=4 --steps 1e5
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cora_envs import EnvSpec, Observation, Outcome, check_env


class State(NamedTuple):
    positions: Array
    goal: Array
    steps: Array


class Rendezvous:
    def __init__(self, agents: int = 3) -> None:
        self.spec = EnvSpec((2,) * agents, (3,) * agents, state_size=agents + 1, max_steps=20)

    def reset(self, key: Array) -> State:
        points = jax.random.uniform(key, (self.spec.num_agents + 1,), jnp.float32, -1, 1)
        return State(points[1:], points[0], jnp.int32(0))

    def step(self, key: Array, state: State, actions: Array) -> tuple[State, Outcome]:
        state = State(state.positions + 0.1 * (actions - 1), state.goal, state.steps + 1)
        reward = -jnp.abs(state.positions - state.goal).mean()
        late, no = state.steps >= self.spec.max_steps, jnp.array(False)
        return state, Outcome(reward, terminated=no, truncated=late, won=no)

    def observe(self, state: State) -> Observation:
        """The first agent sees the goal, and each other one the agent before it."""
        n, points = self.spec.num_agents, jnp.append(state.goal, state.positions)
        views = jnp.stack([state.positions, points[:-1] - state.positions], axis=-1)
        return Observation(views, points, jnp.ones((n, 3), bool), alive=jnp.ones(n, bool))


if __name__ == "__main__":
    check_env(Rendezvous())

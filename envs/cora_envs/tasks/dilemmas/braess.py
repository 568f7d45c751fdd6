"""Route choice on Braess's network, with the travel times of MOMAland's `Braess_1_4200_10_c1`.

Each driver picks one of three routes, once, and earns minus its travel time. Two narrow roads take
10 × the share of all drivers that use them, two wide ones take 10, and a shortcut from the first
narrow road to the second takes nothing. The shortcut never costs its driver more than another
route. With everyone on it the trip takes 20, and with no one on it, 15.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.protocol import EnvSpec, Observation, Outcome
from cora_envs.tasks.canvas import AMBER, GREEN, INK, RED, Canvas, shade
from cora_envs.tasks.team_task import TeamTask

SHORTCUT, WIDE_FIRST, NARROW_FIRST = ROUTES = range(3)
FULL_ROAD = 10.0
"""The time of a wide road, and of a narrow one that every driver uses."""

_ROAD = "#dfe3e8"
_START, _TOP, _BOTTOM, _END = _JUNCTIONS = ((-1, 0), (0, 0.7), (0, -0.7), (1, 0))


class State(NamedTuple):
    shares: Array
    """float32 [route]: the share of the drivers that has taken each. Only the viewer reads it."""


class Braess(TeamTask):
    def __init__(self, agents: int) -> None:
        # An odd team cannot split evenly.
        halves = np.array([agents // 2, agents - agents // 2]) / agents
        self.spec = EnvSpec(
            obs_sizes=(1,) * agents,
            action_sizes=(len(ROUTES),) * agents,
            state_size=1,
            max_steps=1,
            optimum=-FULL_ROAD * float(1 + halves @ halves),
            agent_rewards="mean",
        )

    def reset(self, key: Array) -> State:
        return State(jnp.zeros(len(ROUTES), jnp.float32))

    def step_agents(self, key: Array, state: State, actions: Array) -> tuple[State, Outcome, Array]:
        shares = jax.nn.one_hot(actions, len(ROUTES), dtype=jnp.float32).mean(0)
        first, second = 1 - shares[WIDE_FIRST], 1 - shares[NARROW_FIRST]
        rewards = -FULL_ROAD * jnp.stack([first + second, 1 + second, first + 1])[actions]
        return State(shares), self._outcome(rewards, terminated=True), rewards

    def observe(self, state: State) -> Observation:
        """The game has no state, so everyone sees a constant."""
        return self._observation(jnp.ones((self.spec.num_agents, 1)), jnp.ones(1))

    def draw(self, states: State) -> list[np.ndarray]:
        """Traffic is drawn as width, and a narrow road reddens as it fills."""
        frames = []
        for shortcut, wide_first, narrow_first in np.asarray(states.shares):
            canvas = Canvas((0, 0), 1.2)
            for start, end, share, narrow in [
                (_START, _TOP, shortcut + narrow_first, True),
                (_BOTTOM, _END, shortcut + wide_first, True),
                (_START, _BOTTOM, wide_first, False),
                (_TOP, _END, narrow_first, False),
                (_TOP, _BOTTOM, shortcut, False),
            ]:
                canvas.line(start, end, 0.14 if narrow else 0.22, _ROAD)
                if share > 0:
                    colour = shade((GREEN, AMBER, RED), 2 * share - 1) if narrow else GREEN
                    canvas.line(start, end, 0.14 * share, colour)
            for junction in _JUNCTIONS:
                canvas.disc(junction, 0.13, INK)
            frames.append(canvas.finish(f"{shortcut:.0%} of the drivers take the shortcut"))
        return frames

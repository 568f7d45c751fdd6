"""Each signal has a queue on each of its four sides, and gives one of them green.

A green queue sends min(queue, FLOW, ROOM − the queue ahead) cars straight on, so a full road
stops the one behind it. Cars are a fluid: STAYING of them join the queue ahead, and the rest have
arrived. A signal's reward is minus its queues after the step, times COST.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.protocol import EnvSpec, Observation, Outcome
from cora_envs.tasks.canvas import AMBER, GREEN, INK, RED, board, shade
from cora_envs.tasks.team_task import DIRECTIONS, OPPOSITE, SIDES, Lattice, TeamTask

STEPS = 64
FLOW = 5.0
FLOW_AFTER_CHANGE = 2.5
ROOM = 12.0
STAYING = 0.8
COST = 1 / 20
LONGEST_FIRST_QUEUE = 3.0
PEAK_DEMAND = 0.36
"""A road's demand is this times u², with u uniform: most roads are quiet and a few are busy."""

_BLOCKS, _ROAD = "#eef1ec", "#4a5563"
_CARS = ("#f4f6f8", AMBER, RED)
_WIDTH = 0.3


class State(NamedTuple):
    queues: Array
    """float32 [agent, side]: the cars that have come from that side."""
    green: Array
    """int32 [agent]: the side that had green in the last step."""
    demand: Array
    """float32 [agent, side]: the probability of a new car in a step, fixed for the episode."""


class Traffic(TeamTask):
    def __init__(self, agents: int, neighbours: bool = True) -> None:
        self.lattice = Lattice(agents)
        self.spec = EnvSpec(
            obs_sizes=(5 * 2 * len(SIDES),) * agents,
            action_sizes=(len(SIDES),) * agents,
            state_size=3 * len(SIDES) * agents,
            max_steps=STEPS,
            agent_rewards="mean",
            neighbours=len(SIDES) if neighbours else 0,
            metrics=("queue",),
        )

    def reset(self, key: Array) -> State:
        agents = self.spec.num_agents
        queues, demand = jax.random.uniform(key, (2, agents, len(SIDES)), jnp.float32)
        green = jnp.zeros(agents, jnp.int32)
        return State(LONGEST_FIRST_QUEUE * queues, green, PEAK_DEMAND * demand**2)

    def step_agents(self, key: Array, state: State, actions: Array) -> tuple[State, Outcome, Array]:
        sent = self.flows(state) * jax.nn.one_hot(actions, len(SIDES), dtype=jnp.float32)
        received = jnp.stack([self.lattice.at(side, sent[:, side]) for side in SIDES], axis=1)
        new_cars = jax.random.bernoulli(key, state.demand)
        queues = state.queues - sent + STAYING * received + new_cars
        rewards = -COST * queues.sum(1)
        return (
            State(queues, actions.astype(jnp.int32), state.demand),
            self._outcome(rewards),
            rewards,
        )

    def observe(self, state: State) -> Observation:
        """An agent sees its queues and light, and its neighbours'. The critics see demand too."""
        green = jax.nn.one_hot(state.green, len(SIDES))
        own = jnp.concatenate([state.queues / 4 - 1, green], axis=1)
        everything = jnp.concatenate([own, state.demand / PEAK_DEMAND], axis=1)
        return self._observation(self.lattice.with_neighbours(own), everything)

    def neighbours(self, state: State) -> Array:
        """int32 [agent, 4]: above, below, left and right."""
        return self.lattice.neighbours()

    def step_metrics(self, state: State, actions: Array, next_state: State) -> dict[str, Array]:
        return {"queue": next_state.queues.sum(1)}

    def queues_ahead(self, state: State) -> Array:
        """float32 [agent, side]: the queue that the cars from each side would join."""
        ahead = [self.lattice.at(OPPOSITE[side], state.queues[:, side]) for side in SIDES]
        return jnp.stack(ahead, axis=1)

    def flows(self, state: State) -> Array:
        """float32 [agent, side]: the cars that would pass if that side had green."""
        unchanged = state.green[:, None] == jnp.arange(len(SIDES))
        capacity = jnp.where(unchanged, FLOW, FLOW_AFTER_CHANGE)
        room = jnp.maximum(ROOM - self.queues_ahead(state), 0)
        return jnp.minimum(state.queues, jnp.minimum(capacity, room))

    def draw(self, states: State) -> list[np.ndarray]:
        """A queue grows and reddens until it fills its road. A bar marks the side with green."""
        places = self.lattice.places()
        queues, green, _ = map(np.asarray, states)
        # Cars keep to the right.
        lanes = _WIDTH / 4 * np.stack([-DIRECTIONS[:, 1], DIRECTIONS[:, 0]], axis=1)
        stop_lines = _WIDTH / 2 * DIRECTIONS + lanes
        frames = []
        for cars, lights in zip(queues, green, strict=True):
            canvas = board(places, 0.85, _BLOCKS)
            for place in places:
                for direction in DIRECTIONS:
                    canvas.line(place, place + 0.85 * direction, _WIDTH, _ROAD)
            for place, fullness, light in zip(
                places, np.minimum(cars / ROOM, 1), lights, strict=True
            ):
                canvas.square(place, _WIDTH, INK)
                for start, direction, full in zip(
                    place + stop_lines, DIRECTIONS, fullness, strict=True
                ):
                    end = start + full * (1 - _WIDTH) * direction
                    canvas.line(start, end, _WIDTH / 3, shade(_CARS, full))
                start = place + stop_lines[light]
                canvas.line(start, start - _WIDTH * DIRECTIONS[light], _WIDTH / 3, GREEN)
            frames.append(
                canvas.finish(f"{len(places)} signals, {cars.sum(1).mean():.1f} cars at each")
            )
        return frames

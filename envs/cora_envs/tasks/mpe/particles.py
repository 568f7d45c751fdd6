"""A JaxMARL particle world that can be drawn."""

from dataclasses import replace

import jax
import numpy as np
from jax import Array

from cora_envs.adapters.jaxmarl.adapter import JaxMarlEnv, JaxMarlState
from cora_envs.adapters.jaxmarl.rules import MultiAgentEnv
from cora_envs.entities import Entities
from cora_envs.protocol import Outcome
from cora_envs.reading.options import AdapterOptions
from cora_envs.tasks.canvas import Canvas


class Particles(JaxMarlEnv):
    def __init__(
        self, env: MultiAgentEnv, entities: Entities | None, agent_rewards: bool | None
    ) -> None:
        super().__init__(env, AdapterOptions(agent_rewards=agent_rewards))
        self.spec = replace(self.spec, entities=entities)

    def step_agents(
        self, key: Array, state: JaxMarlState, actions: Array
    ) -> tuple[JaxMarlState, Outcome, Array]:
        # These worlds use the key only for noise that they multiply by 0. Drawing that for each
        # copy would cost more than the physics, so all copies share one constant key.
        return super().step_agents(jax.random.PRNGKey(0), state, actions)

    def draw(self, states: JaxMarlState) -> list[np.ndarray]:
        positions, radii = states.inner.p_pos, np.asarray(self.env.rad)
        reach = max(1.2, float(np.abs(positions).max()) + 0.2)
        frames = []
        for step, entities in zip(states.steps, positions, strict=True):
            canvas = Canvas((0, 0), reach)
            for position, radius, colour in zip(entities, radii, self.env.colour, strict=True):
                canvas.disc(position, radius, colour)
            frames.append(canvas.finish(f"step {step}"))
        return frames

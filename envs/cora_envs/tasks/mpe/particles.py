"""A JaxMARL particle world that can be drawn."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from cora_envs.adapters.jaxmarl.adapter import JaxMarlEnv, JaxMarlState
from cora_envs.adapters.jaxmarl.rules import MultiAgentEnv
from cora_envs.common.canvas import Canvas
from cora_envs.entities import Entities


class Particles(JaxMarlEnv):
    def __init__(
        self, env: MultiAgentEnv, entities: Entities | None, agent_rewards: bool | None
    ) -> None:
        super().__init__(env, agent_rewards=agent_rewards)
        self.spec = replace(self.spec, entities=entities)
        if not (env.u_noise.any() or env.c_noise.any()):
            # JaxMARL would draw noise and multiply it by 0, which costs more than its physics.
            env._apply_action_force = lambda key, rest, force, noise, moves: jnp.where(
                moves[:, None], force, rest
            )
            env._apply_comm_action = lambda key, message, noise, silent: jnp.where(
                silent[:, None], 0, message
            )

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

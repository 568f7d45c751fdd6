"""A JaxMARL particle world that can be drawn."""

import numpy as np

from cora_envs.canvas import Canvas
from cora_envs.from_jaxmarl import JaxMarlEnv, Wrapped


class Particles(JaxMarlEnv):
    def draw(self, states: Wrapped) -> list[np.ndarray]:
        positions, radii = states.inner.p_pos, np.asarray(self.env.rad)
        reach = max(1.2, float(np.abs(positions).max()) + 0.2)
        frames = []
        for step, entities in zip(states.steps, positions, strict=True):
            canvas = Canvas((0, 0), reach)
            for position, radius, colour in zip(entities, radii, self.env.colour, strict=True):
                canvas.disc(position, radius, colour)
            frames.append(canvas.finish(f"step {step}"))
        return frames

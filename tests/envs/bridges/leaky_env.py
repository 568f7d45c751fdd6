"""A PettingZoo environment with no global state, action masks, and an agent that leaves early."""

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv


class Leaky(ParallelEnv):
    def __init__(self, length=3, mixed=False):
        self.possible_agents = ["early", "late"]
        self.length, self.mixed = length, mixed

    def observation_space(self, agent):
        seen = spaces.Discrete(2) if agent == "early" else spaces.Box(0, 9, (1, 3))
        return spaces.Dict(observation=seen, action_mask=spaces.MultiBinary(2 + (agent == "late")))

    def action_space(self, agent):
        if agent == "early":
            return spaces.Box(0, 1) if self.mixed else spaces.Discrete(2)
        return spaces.Discrete(3, start=10)

    def reset(self, seed=None, options=None):
        self.agents, self.steps = list(self.possible_agents), 0
        return self.observe(), {}

    def observe(self):
        seen = {
            "early": {"observation": 1, "action_mask": [1, int(self.steps == 0)]},
            "late": {"observation": np.full((1, 3), self.steps), "action_mask": [0, 1, 1]},
        }
        return {name: seen[name] for name in self.agents}

    def step(self, actions):
        assert list(actions) == self.agents
        self.steps += 1
        seen = self.observe()
        done = {name: name == "early" or self.steps == self.length for name in self.agents}
        self.agents = [name for name in self.agents if not done[name]]
        return seen, actions, done, dict.fromkeys(done, False), {}


parallel_env = Leaky

"""A double of oxwhirl/smac at commit d6aab33 that raises wherever the real one misbehaves.

Three agents face one enemy. All living agents attacking wins, an agent that moves north dies, and
the fifth step is a time-out. The game is a real child process, noted in the folder SC2PATH.
"""

import os
import subprocess
from pathlib import Path

import numpy as np

assert os.environ.get("PROTOCOL_BUFFERS_PYTHON_IMPLEMENTATION") == "python", "protobuf is too new"

NORTH, ATTACK = 2, 6


class StarCraft2Env:
    launches = 0

    def __init__(self, map_name="8m", difficulty="7", seed=None, continuing_episode=False):
        assert isinstance(difficulty, str)
        self.map_name, self._seed, self.continuing_episode = map_name, seed, continuing_episode
        self.force_restarts = self._episode_count = 0
        self._game = self._alive = None

    def get_env_info(self):
        return {"state_shape": 3, "obs_shape": 2, "n_actions": 7, "n_agents": 3, "episode_limit": 5}

    def reset(self):
        if self._episode_count == 0:
            assert self._game is None, "this reset would start a second game"
            self._launch()
        self._steps, self._over = 0, False
        if self.map_name == "crash_in_reset" and StarCraft2Env.launches in (1, 3):
            self._full_restart()  # The units stay as they were: unknown, or the last episode's.
        else:
            self._alive = np.ones(3, bool)
        return self.get_obs(), self.get_state()

    def step(self, actions):
        assert not self._over, "the episode has ended"
        for agent, (action, mask) in enumerate(zip(actions, self.get_avail_actions(), strict=True)):
            assert mask[action] == 1, f"Agent {agent} cannot perform action {action}"
        crashes = self.map_name == "crash_in_step" and StarCraft2Env.launches == 1 and self._steps
        if crashes or self.map_name == "always_crash":
            self._full_restart()
            self._over = True
            return 0, True, {}
        self._steps += 1
        actions = np.array(actions)
        self._alive &= actions != NORTH
        won = bool(self._alive.any() and (actions[self._alive] == ATTACK).all())
        info = {"battle_won": won}
        self._over = won or not self._alive.any()
        if not self._over and self._steps >= 5:
            self._over = True
            if self.continuing_episode:
                info["episode_limit"] = True
        self._episode_count += self._over
        return 20.0 if won else 0.5, self._over, info

    def get_obs(self):
        return [
            np.array([agent, self._steps], np.float32) * self._alive[agent] for agent in range(3)
        ]

    def get_state(self):
        return np.array([self._seed % 2**20, self._episode_count, self._steps], np.float32)

    def get_avail_actions(self):
        return [[0] + [1] * 6 if alive else [1] + [0] * 6 for alive in self._alive]

    def close(self):
        if self._game:
            self._game.kill()
            self._game.wait()

    def _launch(self):
        assert type(self._seed) is int and 0 <= self._seed < 2**32, "the protocol takes a uint32"
        StarCraft2Env.launches += 1
        self._game = subprocess.Popen(["sleep", "120"])
        (Path(os.environ["SC2PATH"]) / f"{self._game.pid}.pid").touch()

    def _full_restart(self):
        self.close()
        self._launch()
        self.force_restarts += 1

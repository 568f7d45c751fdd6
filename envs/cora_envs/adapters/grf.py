"""Google Research Football's academy. The team reward is the mean of the players' rewards."""

from functools import partial

import numpy as np

from cora_envs.protocol import EnvSpec, HostEnv
from cora_envs.workers import BridgedTask
from cora_envs.workers.process import WorkerConfig
from cora_envs.workers.simulator import Result, Simulator, View

_PLAYERS = {"3_vs_1_with_keeper": 3, "counterattack_easy": 4, "counterattack_hard": 4}
TASKS = tuple(_PLAYERS)
_INSTALL = """Install it with `make grf` in a checkout or, on Debian and Ubuntu, with:
  sudo apt-get install cmake build-essential python3-dev libgl1-mesa-dev \\
    libsdl2-{,image-,ttf-,gfx-}dev libboost-{python,thread,system,filesystem}-dev
  pip install setuptools wheel psutil six gym==0.25.2
  pip install --no-build-isolation gfootball==2.10.2"""

_OBS_SIZE = 115
# The players' views differ only here, in the one-hot of the footballer that each controls.
_CONTROLLED = slice(97, 108)


def make(
    task: str,
    *,
    checkpoints: bool = True,
    agent_rewards: bool | None = None,
    workers: int | None = None,
    timeout: float = 60.0,
) -> HostEnv:
    """`checkpoints` adds GRF's reward for carrying the ball towards the goal."""
    factory = partial(Football, f"academy_{task}", _PLAYERS[task], checkpoints, agent_rewards)
    return BridgedTask(WorkerConfig(f"grf/{task}", factory, _INSTALL, workers, timeout))


class Football(Simulator):
    def __init__(
        self, level: str, players: int, checkpoints: bool, agent_rewards: bool | None = None
    ) -> None:
        from gfootball.env import create_environment

        self._env = create_environment(
            level,
            representation="simple115v2",
            rewards="scoring,checkpoints" if checkpoints else "scoring",
            number_of_left_players_agent_controls=players,
            # Left open, it is drawn at random and kept for all episodes.
            other_config_options={"reverse_team_processing": False},
        )
        self._config = self._env.unwrapped._config
        # All players share a goal, but only the one with the ball collects a checkpoint.
        per_agent = checkpoints if agent_rewards is None else agent_rewards
        self.spec = EnvSpec(
            obs_sizes=(_OBS_SIZE,) * players,
            action_sizes=tuple(self._env.action_space.nvec.tolist()),
            state_size=np.size(_view(np.zeros((players, _OBS_SIZE))).state),
            max_steps=self._config.ScenarioConfig().game_duration + 1,
            has_wins=True,
            agent_rewards="mean" if per_agent else None,
            metrics=("score_reward",),
        )

    def reset(self, seed: int) -> View:
        self._config["game_engine_random_seed"] = seed  # `env.seed` does nothing.
        return _view(self._env.reset())

    def step(self, actions: np.ndarray) -> tuple[View, Result]:
        obs, rewards, done, info = self._env.step(actions.tolist())
        goals = info["score_reward"]
        timed_out = done and not goals and self._env.unwrapped.observation()[0]["steps_left"] <= 0
        terminated = done and not timed_out
        result = Result(
            rewards.mean(), terminated, timed_out, goals > 0, agent_rewards=rewards, metrics=goals
        )
        return _view(obs), result

    def close(self) -> None:
        self._env.close()


def _view(obs: np.ndarray) -> View:
    """The state is the first player's observation, and which footballers the others control."""
    return View(obs, np.concatenate([obs[0], obs[1:, _CONTROLLED].ravel()]))

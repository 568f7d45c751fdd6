"""The StarCraft Multi-Agent Challenge (oxwhirl/smac), with its own team reward.

Written against SMAC's source and tested on a double: it has not met the real game.
"""

from functools import partial

import numpy as np

from cora_envs.errors import UsageError, unknown_name
from cora_envs.protocol import EnvSpec, HostEnv
from cora_envs.reading import Reading
from cora_envs.workers import BridgedTask
from cora_envs.workers.process import WorkerConfig
from cora_envs.workers.simulator import Result, Simulator, View

TASKS = ("3m", "8m", "2s3z", "3s_vs_5z", "2s_vs_1sc")
OPEN_ENDED = True
_DIFFICULTIES = tuple("123456789A")
_MAX_CRASHES_IN_A_ROW = 5
_METRICS = ("battle_won", "dead_allies", "dead_enemies", "episode_limit")
_GET_GAME = (
    "Install the game and the maps as https://github.com/oxwhirl/smac says, "
    "and set SC2PATH to the game's folder."
)
# `smac` on PyPI is another project, and the real one asks for a protobuf too old for Orbax.
_INSTALL = f"""Install it with `make smac` in a checkout, or with:
  pip install pysc2==4.0.0
  pip install --no-deps git+https://github.com/oxwhirl/smac.git
{_GET_GAME}"""
# The game's protocol files are too old for protobuf's compiled implementation.
_ENVIRONMENT = {"PROTOCOL_BUFFERS_PYTHON_IMPLEMENTATION": "python"}


def make(
    task: str, *, difficulty: str = "7", workers: int | None = None, timeout: float = 300.0
) -> HostEnv:
    """`task` is the name of any of SMAC's maps."""
    if difficulty not in _DIFFICULTIES:
        raise unknown_name("smac difficulty", str(difficulty), _DIFFICULTIES)
    factory = partial(StarCraft, task, difficulty)
    return BridgedTask(
        WorkerConfig(f"smac/{task}", factory, _INSTALL, workers, timeout, environment=_ENVIRONMENT)
    )


class StarCraft(Simulator):
    """A game takes its seed at launch, so every `reset` and every crash launches a new one.

    SMAC's own recovery will not do: it reuses the seed, and before the first episode has ended its
    `reset` leaks a game and changes the scale of the rewards.
    """

    def __init__(self, map_name: str, difficulty: str) -> None:
        from pysc2 import run_configs
        from smac.env import StarCraft2Env
        from smac.env.starcraft2.maps.smac_maps import get_smac_map_registry

        if map_name not in get_smac_map_registry():
            raise unknown_name("smac map", map_name, get_smac_map_registry())
        try:
            build = run_configs.get().version.build_version
        except FileNotFoundError as error:
            raise UsageError(f"StarCraft II was not found ({error}). {_GET_GAME}") from None
        # SMAC plays the newest build that is installed, which PySC2 only calls "latest".
        known = run_configs.lib.VERSIONS.values()
        names = " or ".join(each.game_version for each in known if each.build_version == build)
        self.reading = Reading(
            versions={"starcraft2": f"{names} (build {build})" if names else f"build {build}"}
        )
        # Without `continuing_episode` a time-out looks like a defeat.
        self._new_game = partial(
            StarCraft2Env, map_name=map_name, difficulty=difficulty, continuing_episode=True
        )
        self._env = self._new_game()  # Nothing is launched before its first reset.
        self._crashes = 0
        info = self._env.get_env_info()
        self.spec = EnvSpec(
            obs_sizes=(info["obs_shape"],) * info["n_agents"],
            action_sizes=(info["n_actions"],) * info["n_agents"],
            state_size=info["state_shape"],
            max_steps=info["episode_limit"],
            has_wins=True,
            metrics=_METRICS,
        )

    def reset(self, seed: int) -> View:
        self._env.close()
        self._env = self._new_game(seed=seed)
        return self._start_episode(seed)

    def next_episode(self, seed: int) -> View:
        return self.reset(seed) if self._env.force_restarts else self._start_episode(seed)

    def step(self, actions: np.ndarray) -> tuple[View, Result]:
        reward, ended, info = self._env.step(actions.tolist())
        if self._env.force_restarts:
            self._count_crash()
            return self._last_view, Result(0.0, terminated=False, truncated=True, aborted=True)
        if ended:
            self._crashes = 0
        timed_out = info.get("episode_limit", False)
        view = self._view(self._env.get_obs(), self._env.get_state())
        result = Result(reward, ended and not timed_out, timed_out, info["battle_won"])
        return view, result._replace(metrics=[[info.get(name, np.nan)] for name in _METRICS])

    def close(self) -> None:
        self._env.close()

    def _start_episode(self, seed: int) -> View:
        try:
            obs, state = self._env.reset()
        except Exception:
            # After a crash in `reset`, SMAC goes on to observe units that it has not found yet.
            if not self._env.force_restarts:
                raise
        if self._env.force_restarts:
            self._count_crash()
            return self.reset(seed)
        return self._view(obs, state)

    def _view(self, obs: list[np.ndarray], state: np.ndarray) -> View:
        available = np.array(self._env.get_avail_actions(), bool)
        alive = ~available[:, 0]  # Only the dead may take the no-op.
        self._last_view = View(obs, state, available, alive)
        return self._last_view

    def _count_crash(self) -> None:
        self._crashes += 1
        if self._crashes >= _MAX_CRASHES_IN_A_ROW:
            raise RuntimeError(f"StarCraft II crashed {self._crashes} times in a row.")

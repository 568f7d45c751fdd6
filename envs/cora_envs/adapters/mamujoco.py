"""Multi-Agent MuJoCo on the v5 models. The team reward is the robot's own, counted once."""

from functools import partial

import numpy as np

from cora_envs.protocol import EnvSpec, HostEnv
from cora_envs.workers import BridgedTask
from cora_envs.workers.process import WorkerConfig
from cora_envs.workers.simulator import Result, Simulator, View, padded

_ROBOTS = {
    "halfcheetah_2x3": ("HalfCheetah", "2x3"),
    "halfcheetah_6x1": ("HalfCheetah", "6x1"),
    "ant_2x4": ("Ant", "2x4"),
    "ant_4x2": ("Ant", "4x2"),
    "hopper_3x1": ("Hopper", "3x1"),
    "walker2d_2x3": ("Walker2d", "2x3"),
}
TASKS = tuple(_ROBOTS)
_INSTALL = (
    "Install it with `make mamujoco` in a checkout, or with:\n"
    "  pip install 'gymnasium-robotics>=1.4.2,<2' 'mujoco<4'"
)


def make(task: str, *, workers: int | None = None, timeout: float = 60.0) -> HostEnv:
    factory = partial(Robot, *_ROBOTS[task])
    return BridgedTask(WorkerConfig(f"mamujoco/{task}", factory, _INSTALL, workers, timeout))


class Robot(Simulator):
    """Steps the single-agent robot and splits its arrays by MaMuJoCo's tables.

    The result is that of MaMuJoCo's `step`, whose Python loops cost as much as the physics.
    """

    def __init__(self, robot: str, partition: str) -> None:
        import mujoco
        from gymnasium_robotics import mamujoco_v1

        mujoco.set_mju_user_warning(print)  # Or it writes a log into the user's working folder.
        env = mamujoco_v1.parallel_env(robot, partition)
        self._robot = env.single_agent_env
        obs_indices = [env.observation_factorization[name] for name in env.possible_agents]
        motors = [[joint.act_ids for joint in part] for part in env.agent_action_partitions]
        state_size = self._robot.observation_space.shape[0]
        # Entry 0 is the padding, and the state follows.
        self._padded_state = np.zeros(1 + state_size, np.float32)
        self._obs_indices = padded([indices + 1 for indices in obs_indices]).astype(int)
        first_contact = state_size - self._robot.unwrapped.observation_structure.get("cfrc_ext", 0)
        self._robot.reset(seed=0)
        *_, info = self._robot.step(np.zeros(self._robot.action_space.shape))
        self.spec = EnvSpec(
            obs_sizes=tuple(map(len, obs_indices)),
            action_sizes=tuple(map(len, motors)),
            state_size=state_size,
            max_steps=self._robot.spec.max_episode_steps,
            continuous=True,
            obs_contacts=tuple(np.flatnonzero(self._obs_indices > first_contact).tolist()),
            state_contacts=tuple(range(first_contact, state_size)),
            metrics=tuple(sorted(key for key, value in info.items() if np.isscalar(value))),
        )
        # These robots' agents have equally many motors, each driven in [-1, 1].
        self._motor_order = np.argsort(motors, axis=None)
        # Walker2d's state clips the velocities at 10, but its agents see them whole.
        self._velocities = self._robot.unwrapped.data.qvel if robot == "Walker2d" else None

    def reset(self, seed: int) -> View:
        return self._view(self._robot.reset(seed=seed)[0])

    def step(self, actions: np.ndarray) -> tuple[View, Result]:
        torques = actions.take(self._motor_order).astype(np.float64)
        state, reward, terminated, truncated, info = self._robot.step(torques)
        metrics = [[info[name]] for name in self.spec.metrics]
        return self._view(state), Result(reward, terminated, truncated, metrics=metrics)

    def close(self) -> None:
        self._robot.close()

    def _view(self, state: np.ndarray) -> View:
        self._padded_state[1:] = state
        if self._velocities is not None:
            self._padded_state[-len(self._velocities) :] = self._velocities
        return View(self._padded_state.take(self._obs_indices), state)

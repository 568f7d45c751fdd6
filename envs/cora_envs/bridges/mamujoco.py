"""Multi-Agent MuJoCo on the v5 models. The team reward is the robot's own, counted once."""

from functools import partial

from cora_envs.bridges.pettingzoo import Parallel
from cora_envs.bridges.simulator import Simulator
from cora_envs.bridges.task import BridgedTask, Recipe
from cora_envs.errors import unknown_name
from cora_envs.protocol import HostEnv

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
    if task not in TASKS:
        raise unknown_name("mamujoco task", task, TASKS)
    factory = partial(_load, *_ROBOTS[task])
    return BridgedTask(Recipe(f"mamujoco/{task}", factory, _INSTALL, workers, timeout))


def _load(robot: str, partition: str) -> Simulator:
    from gymnasium_robotics import mamujoco_v1

    env = mamujoco_v1.parallel_env(robot, partition)
    return Parallel(env, env.single_agent_env.spec.max_episode_steps)

"""Brax's robots, with their joints assigned to agents by name."""

from cora_envs.errors import UsageError, unknown_name
from cora_envs.imports import quietly
from cora_envs.protocol import Env

_LEGS = [(f"hip_{leg}", f"ankle_{leg}") for leg in "1234"]
_BACK, _FRONT = ("bthigh", "bshin", "bfoot"), ("fthigh", "fshin", "ffoot")
_RIGHT = ("thigh_joint", "leg_joint", "foot_joint")
_LEFT = ("thigh_left_joint", "leg_left_joint", "foot_left_joint")
JOINTS: dict[str, list] = {
    "hopper_3x1": [(joint,) for joint in _RIGHT],
    "ant_2x4": [_LEGS[0] + _LEGS[1], _LEGS[2] + _LEGS[3]],
    "ant_4x2": _LEGS,
    "halfcheetah_2x3": [_BACK, _FRONT],
    "halfcheetah_6x1": [(joint,) for joint in _BACK + _FRONT],
    "walker2d_2x3": [_RIGHT, _LEFT],
}
TASKS = tuple(JOINTS)
_BACKENDS = ("positional", "spring", "generalized", "mjx")


def make(task: str, *, backend: str = "positional") -> Env:
    if backend not in _BACKENDS:
        raise unknown_name("backend", backend, _BACKENDS)
    with quietly():
        try:
            import mujoco
            from brax import envs
        except ImportError as error:
            raise UsageError(
                f"mabrax/{task} needs Brax and MuJoCo, which do not load ({error}). "
                "MuJoCo has no wheel for Intel Macs."
            ) from None

        # MuJoCo would log its warnings about Brax's models into the user's working folder.
        handler = mujoco.get_mju_user_warning()
        mujoco.set_mju_user_warning(print)
        try:
            # Not `envs.create`, whose auto-reset replays one initial state.
            robot = envs.get_environment(task.partition("_")[0], backend=backend)
        finally:
            mujoco.set_mju_user_warning(handler)

    from cora_envs.tasks.mabrax.robot import Robot

    return Robot(robot, JOINTS[task])

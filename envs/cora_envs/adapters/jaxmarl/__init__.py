"""The environments in JaxMARL's registry, by their own names and with their own arguments."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

from cora_envs.common.quiet import quietly
from cora_envs.errors import UsageError, unknown_name
from cora_envs.options import Options
from cora_envs.protocol import Env, TeamReward

if TYPE_CHECKING:
    from cora_envs.adapters.jaxmarl.rules import MultiAgentEnv

# JaxMARL makes these by functions that take no arguments.
_WITHOUT_ARGUMENTS = tuple(f"MPE_simple_facmac_{n}a_v1" for n in (3, 6, 9))
TASKS = (
    *("MPE_simple_spread_v3", "MPE_simple_reference_v3", "MPE_simple_speaker_listener_v4"),
    *("MPE_simple_v3", "MPE_simple_facmac_v1", *_WITHOUT_ARGUMENTS),
    *("HeuristicEnemySMAX", "overcooked", "overcooked_v2", "hanabi", "switch_riddle", "jaxnav"),
    *("coin_game", "storm", "storm_2p", "storm_np"),
    *("ant_4x2", "halfcheetah_6x1", "hopper_3x1", "humanoid_9|8", "walker2d_2x3"),
)
OPEN_ENDED = True
# The particle worlds read these from **kwargs, and ignore any other.
_PARTICLE_OPTIONS = ("damping", "contact_force", "contact_margin")


def make(
    task: str,
    /,
    *,
    max_steps: int | None = None,
    action_scale: float | None = None,
    team_reward: TeamReward = "mean",
    one_team: bool = False,
    shaped_reward: float = 1.0,
    agent_rewards: bool | None = None,
    **arguments: Any,
) -> Env:
    """The environment gets `arguments`, and `max_steps` too if it takes that."""
    with quietly():
        import jaxmarl

    from cora_envs.adapters.jaxmarl.adapter import adapt

    known = {name.lower(): name for name in jaxmarl.registered_envs}
    if task.lower() not in known:
        raise unknown_name("jaxmarl task", task, known.values())
    task = known[task.lower()]
    if task == "LearnedPolicyEnemySMAX":
        raise UsageError(
            f"jaxmarl/{task} needs the enemy's policy and its weights, which options cannot give. "
            "Build it in Python and pass the object, or name a factory as module:factory."
        )
    env = _built(task, {})
    if (
        max_steps is not None
        and "max_steps" in _arguments_of(env)
        and task not in _WITHOUT_ARGUMENTS
    ):
        arguments["max_steps"] = max_steps
    if arguments:
        env = _built(task, _looked_up(task, env, arguments))
    return adapt(
        f"jaxmarl/{task}",
        env,
        max_steps=max_steps,
        action_scale=action_scale,
        team_reward=team_reward,
        one_team=one_team,
        shaped_reward=shaped_reward,
        agent_rewards=agent_rewards,
    )


def _built(task: str, arguments: Options) -> MultiAgentEnv:
    import jaxmarl

    try:
        with quietly():
            return jaxmarl.make(task, **arguments)
    except Exception as error:
        given = f" with {', '.join(arguments)}" if arguments else ""
        raise UsageError(f"JaxMARL cannot make {task}{given}: {error}") from error


def _arguments_of(env: MultiAgentEnv) -> list[str]:
    """Those of its class and, as far as each passes the rest on, of the classes behind it."""
    from jaxmarl.environments import SMAX

    names: list[str] = []
    for kind in type(env).__mro__:
        _, *parameters = inspect.signature(kind.__init__).parameters.values()  # type: ignore[misc]
        names += [each.name for each in parameters if each.kind != each.VAR_KEYWORD]
        if kind.__name__ == "EnemySMAX":
            return [*names, *inspect.signature(SMAX).parameters]
        if kind.__name__ == "SimpleMPE":
            return [*names, *_PARTICLE_OPTIONS]
        if all(each.kind != each.VAR_KEYWORD for each in parameters):
            break
    return names


def _looked_up(task: str, env: MultiAgentEnv, arguments: Options) -> Options:
    """With the maps and layouts that names stand for."""
    from jaxmarl.environments import overcooked_layouts
    from jaxmarl.environments.smax.smax_env import MAP_NAME_TO_SCENARIO

    known = _arguments_of(env)
    for name in arguments:
        if name not in known and not hasattr(env, "homogenisation_method"):  # Brax checks its own.
            raise unknown_name(f"jaxmarl/{task} option", name, known)
    name, table = (
        ("layout", overcooked_layouts)
        if task == "overcooked"
        else ("scenario", MAP_NAME_TO_SCENARIO)
    )
    if name not in arguments:
        return arguments
    if str(arguments[name]) not in table:
        raise unknown_name(name, str(arguments[name]), table)
    return arguments | {name: table[arguments[name]]}

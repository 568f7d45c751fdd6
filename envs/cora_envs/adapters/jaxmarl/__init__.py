"""The environments in JaxMARL's registry, by their own names and with their own arguments."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

from cora_envs.errors import UsageError, unknown_name, warn
from cora_envs.imports import quietly
from cora_envs.options import Options
from cora_envs.protocol import Env
from cora_envs.reading.options import AdapterOptions, taken_options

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
OPTIONS = taken_options("action_scale", "shaped_reward")
# Plain data in JaxMARL's source. Not JaxNav's map_id and map_params, by which it unpickles files.
_PLAIN = """
    act_type action_repeat action_type agent_view_size attack_mode auto_reset backend cnn coll_rew
    color_map contact_force contact_margin damping dim_c dim_p dt dt_rew egocentric enemy_shoots
    episode_length evaporating fixed_coin_location fixed_lambda force_path_planning freeze_penalty
    goal_radius goal_rew grid_size hand_size homogenisation_method indicate_successful_delivery
    info_by_agent initial_bulb_state lambda_range layout lidar_angle_factor lidar_max_range
    lidar_num_beams lidar_range_resolution lidar_rew lidar_thresh lim_w local_ratio map_height
    map_width max_info_tokens max_life_tokens max_v max_v_acc max_w max_w_acc min_v negative_rewards
    normalise_obs num_adversaries num_agents num_allies num_cards_of_rank num_coins num_colors
    num_enemies num_food num_forests num_good_agents num_inner_steps num_landmarks num_obs
    num_outer_steps num_ranks obs_size observation_type op_ingredient_permutations payoff_matrix rad
    random_agent_positions random_reset rew_lambda reward_all_die reward_all_live
    sample_recipe_on_delivery scenario score_function see_enemy_actions share_only_sparse
    shared_rewards shuffle_player_order smacv2_position_generation smacv2_unit_type_generation
    start_cooking_interaction time_per_step use_self_play_reward view_radius walls_cause_death
    weight_g weight_w won_battle_bonus world_steps_per_env_step
"""
PLAIN_ARGUMENTS = frozenset(_PLAIN.split())
# The particle worlds read these from **kwargs, and ignore any other.
_PARTICLE_OPTIONS = ("damping", "contact_force", "contact_margin")


def make(task: str, options: AdapterOptions, /, **arguments: Any) -> Env:
    """The environment gets `arguments`, and `max_steps` too if it takes that."""
    with quietly():
        import jaxmarl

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
    if options.max_steps and "max_steps" in _arguments_of(env) and task not in _WITHOUT_ARGUMENTS:
        arguments["max_steps"] = options.max_steps
    if arguments:
        env = _built(task, _looked_up(task, env, arguments))
    return adapt(f"jaxmarl/{task}", env, options)


def adapt(name: str, env: MultiAgentEnv, options: AdapterOptions) -> Env:
    """Any environment with JaxMARL's API."""
    with quietly():
        from jaxmarl import environments

    from cora_envs.adapters.jaxmarl.adapter import JaxMarlEnv

    if inspect.getattr_static(env, "step_env", None) is None:
        raise UsageError(
            f"{type(env).__name__} is not a JaxMARL MultiAgentEnv. Pass the environment without "
            "wrappers: they act on `step`, which resets by itself and is never called here."
        )
    if isinstance(env, environments.HeuristicEnemySMAX) and env.action_type == "discrete":
        return _as_our_smax(name, env, options)
    base = environments.MultiAgentEnv
    if isinstance(env, base) and type(env).step is not base.step:
        warn(f"{name}: It has a `step` of its own, but only its `step_env` is called.")
    try:
        return JaxMarlEnv(env, options, lambda notice: warn(f"{name}: {notice}"))
    except UsageError as error:
        raise UsageError(f"{name}: {error}") from None
    except Exception as error:
        raise UsageError(
            f"{name} does not follow JaxMARL's API under jit ({type(error).__name__}: {error}). It "
            "needs `agents`, `action_space`, `reset` and `step_env`, with dictionaries by agent."
        ) from error


def _as_our_smax(name: str, env: MultiAgentEnv, options: AdapterOptions) -> Env:
    """It then has the wins, the entities and the pictures of the family `smax`."""
    from cora_envs.tasks.smax.stock import StockSmax

    is_cut = options.max_steps not in (None, env.max_steps)
    if is_cut or options.team_reward == "sum" or options.agent_rewards:
        raise UsageError(f"{name} has one reward, and takes max_steps when it is built.")
    if options.action_scale or options.win_key:
        warn(f"{name}: action_scale and win_key have no effect on SMAX.")
    return StockSmax(env)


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

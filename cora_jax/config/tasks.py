"""All that a task's name decides of its defaults: its length, memory, and for a few a row."""

from fnmatch import fnmatchcase
from typing import Any

from cora_envs.protocol import EnvSpec
from cora_jax.settings import Values

_LENGTHS = {
    "matrix*": 48_000,
    "differential*": 2_400,
    "mpe/simple_reference": 800_000,
    "smax/2s3z": 200_000,
    "smax/2s_vs_1sc": 500_000,
    "smax/3m": 500_000,
    "smax/3s5z": 500_000,
    "smax/3s_vs_5z": 500_000,
    "smax/6h_vs_8z": 500_000,
    "smax/smacv2_5_units": 1_500_000,
    "smax/5m_vs_6m": 4_000_000,
    "smax/*": 1_000_000,
    "smac/*": 500_000,
    "mabrax/*": 300_000,
    "grf/*": 400_000,
    "teams/*": 12_800,
    "dilemmas/harvest": 40_000,
    "dilemmas/*": 6_400,
    "jumanji/con-10x10x10a": 48_000,
    "jumanji/con-15x15x23a": 48_000,
    "jumanji/rware-*": 12_000_000,
    "jumanji/*": 2_000_000,
    "sumo/*": 3_600,
}
"""In environment steps. The first pattern that matches holds."""

_LENGTHS_BY_TEAM = {64: 25_600, 32: 50_000, 16: 100_000, 1: 500_000}
"""Those of any other task, by the least number of agents."""

_ADAM: Values = {"muon": False, "muon_actors": False, "actor_features": False}

_HALF_RATES: Values = dict.fromkeys(("actor_lr", "critic_lr", "credit_lr"), 5e-3)

# An outnumbered or random team soon settles on a charge, unless it learns slowly and explores.
_HARD_BATTLES: Values = {
    **_HALF_RATES,
    "num_envs": 64,
    "epochs": 1,
    "minibatches": 8,
    "gamma": 0.99,
    "entropy": 0.06,
}

_ON_POLICY_ROWS: dict[str, Values] = {
    # One step is an episode, and the run is short.
    "differential*": {"num_envs": 8, "rollout_steps": 1, "epochs": 4, "minibatches": 1},
    # Good joint actions are rare, and only optimism finds them.
    "matrix*": {"optimism": 2.0},
    "smax/*m_vs_*m": _HARD_BATTLES,
    "smax/smacv2_*": _HARD_BATTLES,
    # A delivery is at first very rare, and a short rollout seldom holds one.
    "jumanji/rware-*": {
        **_HALF_RATES,
        "rollout_steps": 128,
        "hidden_size": 128,
        "entity_size": 0,
        "entropy": 0.01,
    },
    # An agent must remember the days and its own visits.
    "jaxmarl/switch_riddle": {"recurrent": True},
    # With the other robots' action noise, Ant learns several times more slowly.
    "ma*/ant_*": {
        **_ADAM,
        "initial_std": 0.25,
        "min_std": 0.1,
        "actor_lr": 5e-4,
        "critic_lr": 3e-3,
    },
    # Most of what it observes is contact forces, so rare that normalising would magnify them.
    "mamujoco/ant_*": {"normalize_obs": False},
    # Each copy of these simulators is a slow process of its own.
    "smac/*": {"num_envs": 8, "rollout_steps": 64},
    "grf/*": {
        **_ADAM,
        "num_envs": 16,
        "rollout_steps": 48,
        "epochs": 8,
        "local_games": False,
        "advantage_decay": 0.0,
        "actor_lr": 1e-3,
        "critic_lr": 2e-3,
        "credit_lr": 2e-3,
        "gamma": 0.98,
        "gae_lambda": 0.9,
        "entropy": 0.01,
    },
    "sumo/*": {"num_envs": 1, "epochs": 2, "entropy": 0.1, "gamma": 0.95, "gae_lambda": 0.8},
}

_REPLAY_ROWS: dict[str, Values] = {
    "ma*/ant_*": {"initial_std": 0.25, "min_std": 0.1, "gamma": 0.97, "gae_lambda": 0.7},
    "mamujoco/ant_*": {"ignore_contacts": True},
}

# A fall ends the episode, and must weigh on the steps long before it.
_CAN_FALL: dict[str, Values] = {
    "ma*/hopper_*": {"gamma": 0.997},
    "ma*/walker2d_*": {"gamma": 0.997},
}


def length(task: str, spec: EnvSpec) -> int:
    by_team = (steps for least, steps in _LENGTHS_BY_TEAM.items() if spec.num_agents >= least)
    named = (steps for pattern, steps in _LENGTHS.items() if _is(task, pattern))
    return next(named, 0) or next(by_team)


def row(task: str, replay: bool) -> dict[str, Any]:
    """What differs on this task from the one configuration."""
    rows = (_REPLAY_ROWS if replay else _ON_POLICY_ROWS) | _CAN_FALL
    return {k: x for pattern in rows if _is(task, pattern) for k, x in rows[pattern].items()}


def _is(task: str, pattern: str) -> bool:
    """A user's `matrix_game:make` is no matrix game of ours."""
    return fnmatchcase(task, pattern) and ":" not in task.partition("/")[0]

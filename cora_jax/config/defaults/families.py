"""The defaults of the families of tasks with small teams."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cora_jax.settings import SettingValue

Values = Mapping[str, SettingValue]
"""Settings by name, and `steps`, the length of the run."""


@dataclass(frozen=True)
class Table:
    """The defaults of a family of tasks. A task's row holds what differs from the family's."""

    family: Values
    tasks: Mapping[str, Values] = field(default_factory=dict)
    tuned: Mapping[tuple[str, str], Values] = field(default_factory=dict)
    """What differs again for a task and a method, where each method was tuned on its own."""

    def values(self, task: str, method: str) -> dict[str, SettingValue]:
        return {**self.family, **self.tasks.get(task, {}), **self.tuned.get((task, method), {})}


MATRIX = Table(
    {
        "steps": 48_000,
        "num_envs": 16,
        "rollout_steps": 20,
        "minibatches": 1,
        "credit_epochs": 2,
        "hidden_size": 32,
        "actor_lr": 1.5e-2,
        "gae_lambda": 0.0,
        "entropy": 0.01,
        "anneal": 0.0,
    }
)

OPTIMISTIC_MATRIX: Values = {"actor_lr": 7e-3, "entropy": 0.003, "optimism": 2.0}
"""What differs on the matrix games for a method that reads `optimism`."""

DIFFERENTIAL = Table(
    {
        "steps": 2_400,
        "num_envs": 8,
        "rollout_steps": 1,
        "minibatches": 1,
        "hidden_size": 32,
        "actor_lr": 1e-2,
        "gae_lambda": 0.0,
        "clip": 0.4,
        "entropy": 0.003,
        "anneal": 0.0,
    }
)

MPE = Table(
    family={
        "rollout_steps": 26,
        "epochs": 2,
        "minibatches": 4,
        "credit_epochs": 1,
        "actor_lr": 3e-3,
        "gamma": 0.9,
        "gae_lambda": 0.6,
        "entropy": 0.005,
        "squash_mean": True,
    },
    tasks={
        # The agents must invent a language. Entity networks do not learn one, as actor or as V,
        # and it emerges so late that the learning rate must still be high in mid-run.
        "simple_reference": {
            "steps": 800_000,
            "entity_size": 0,
            "epochs": 4,
            "minibatches": 2,
            "actor_lr": 5e-3,
            "critic_lr": 5e-3,
            "gae_lambda": 0.4,
            "entropy": 0.01,
            "anneal": 0.7,
        },
        # With less entropy, the speaker often settles on one word for two of the three goals.
        "simple_speaker_listener": {"epochs": 4, "minibatches": 2, "entropy": 0.1},
    },
)

VMAS = Table(
    {
        "num_envs": 64,
        "rollout_steps": 25,
        "credit_epochs": 1,
        "actor_lr": 1e-3,
        "gamma": 0.95,
        "entropy": 0.001,
    }
)

SMAX = Table(
    family={
        "steps": 1_000_000,
        "num_envs": 64,
        "rollout_steps": 16,
        "epochs": 1,
        "minibatches": 8,
        "credit_epochs": 1,
        "actor_features": True,
        "entity_size": 16,
        "actor_lr": 4e-3,
        "critic_lr": 4e-3,
        "gae_lambda": 0.8,
        "entropy": 0.02,
    },
    tasks={
        "2s3z": {
            "steps": 400_000,
            "epochs": 2,
            "minibatches": 4,
            "entity_size": 0,  # A flat network compiles sooner, and this map needs no more.
            "actor_lr": 3e-3,
            "critic_lr": 3e-3,
            "gae_lambda": 0.9,
            "entropy": 0.004,
        },
        # With entity networks, some seeds never learn to take turns under fire.
        "2s_vs_1sc": {"steps": 500_000, "entity_size": 0},
        "3m": {"steps": 500_000, "epochs": 2, "minibatches": 4, "entropy": 0.03},
        "3s5z": {"steps": 500_000},
        "3s_vs_5z": {
            "steps": 500_000,
            "epochs": 2,
            "minibatches": 4,
            "actor_lr": 5e-3,
            "entropy": 0.005,
        },
        "6h_vs_8z": {"steps": 500_000},
        "smacv2_5_units": {"steps": 1_500_000, "minibatches": 4, "actor_lr": 3e-3, "entropy": 0.03},
        # An outnumbered team soon settles on charging and focusing fire, which loses, unless it
        # keeps exploring.
        "5m_vs_6m": {"steps": 4_000_000, "minibatches": 4, "gae_lambda": 0.95, "entropy": 0.06},
        "10m_vs_11m": {"gae_lambda": 0.9, "entropy": 0.06},
        "27m_vs_30m": {"gae_lambda": 0.9, "entropy": 0.06},
    },
)

SMAC = Table({"num_envs": 8, "rollout_steps": 128, "credit_epochs": 1, "entropy": 0.003})

# The simulator is so slow that many epochs on each rollout add little time.
GRF = Table(
    {
        "steps": 400_000,
        "num_envs": 16,
        "rollout_steps": 48,
        "epochs": 8,
        "minibatches": 4,
        "credit_epochs": 1,
        "actor_lr": 1e-3,
        "gamma": 0.98,
        "gae_lambda": 0.9,
    }
)

REPLAY: Values = {
    "num_envs": 16,
    "rollout_steps": 8,
    "epochs": 4,
    "minibatches": 2,
    "credit_epochs": 1,
    "replay_batch": 128,
    "buffer_size": 20_000,
    "squash_mean": True,
    "squash_leak": 0.03,
    "muon": True,
    "actor_lr": 2.5e-3,
    "credit_lr": 6e-3,
    "gae_lambda": 0.85,
    "entropy": 0.0,
    "max_grad_norm": 1.0,
    "initial_std": 0.6,
    "min_std": 0.3,
}
"""The replay methods' defaults take the place of the task's own."""

_ROBOT: Values = {
    "num_envs": 16,
    "rollout_steps": 32,
    "epochs": 10,
    "minibatches": 4,
    "credit_epochs": 1,
    "share_parameters": False,
    "squash_mean": True,
    "muon": True,
    "actor_lr": 1.5e-3,
    "critic_lr": 8e-3,
    "gae_lambda": 0.92,
    "entropy": 0.0,
    "initial_std": 0.45,
    "min_std": 0.2,
}

# A fall ends the episode, and must weigh on the steps long before it.
_CAN_FALL: Values = {"gamma": 0.997}

# With the other robots' action noise, Ant learns several times more slowly.
_ANT: Values = {
    "initial_std": 0.25,
    "min_std": 0.1,
    "actor_lr": 5e-4,
    "critic_lr": 3e-3,
    "muon": False,
}
_ANT_REPLAY: Values = {"initial_std": 0.25, "min_std": 0.1, "gamma": 0.97, "gae_lambda": 0.7}

MABRAX = Table(
    {**_ROBOT, "steps": 300_000},
    {"ant_2x4": _ANT, "ant_4x2": _ANT, "hopper_3x1": _CAN_FALL, "walker2d_2x3": _CAN_FALL},
)

MABRAX_REPLAY = Table(
    {**REPLAY, "steps": 300_000},
    {
        "ant_2x4": _ANT_REPLAY,
        "ant_4x2": _ANT_REPLAY,
        "hopper_3x1": _CAN_FALL,
        "walker2d_2x3": _CAN_FALL,
    },
)

# MuJoCo's Ant observes contact forces, which are so rare that normalising would magnify them.
MAMUJOCO = Table(
    _ROBOT,
    {
        "ant_2x4": {**_ANT, "normalize_obs": False},
        "ant_4x2": {**_ANT, "normalize_obs": False},
        "hopper_3x1": _CAN_FALL,
        "walker2d_2x3": _CAN_FALL,
    },
)

MAMUJOCO_REPLAY = Table(
    REPLAY,
    {
        "ant_2x4": {**_ANT_REPLAY, "ignore_contacts": True},
        "ant_4x2": {**_ANT_REPLAY, "ignore_contacts": True},
        "hopper_3x1": _CAN_FALL,
        "walker2d_2x3": _CAN_FALL,
    },
)

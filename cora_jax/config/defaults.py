"""The settings and the steps that a run gets unless it is given others.

There is one configuration for the on-policy methods and one for replay. They follow the task's
spec: the team's size, the episode's length, the kind of action and of view, and the device. A
task's name gives only its length and the few rows in `tasks.py`.
"""

from typing import Any

from cora_envs.protocol import LONG_EPISODE, EnvSpec
from cora_jax.config import tasks
from cora_jax.config.methods import Method
from cora_jax.config.presets import paper_values, widened
from cora_jax.settings import DEFAULTS, Values

LARGE_TEAM = 16
_MOST_WITH_IDS = 32
"""One-hot ids cost the square of the team's size, so a larger team of equal agents has none."""
_MOST_UNEQUAL_WITH_IDS = 1_024
_LEAST_WIDE_STEPS = 200_000
"""An accelerator's time follows the number of updates, which a task this long can spare half of."""
_UNBUILT = EnvSpec((1,), (2,), state_size=1, max_steps=100)
"""Stands in for a task's spec while a config is only checked."""

_ON_POLICY: Values = {
    "num_envs": 32,
    "rollout_steps": 16,
    "epochs": 2,
    "minibatches": 4,
    "credit_epochs": 1,
    "entity_size": 16,
    "actor_features": True,
    "muon": True,
    "muon_actors": True,
    "actor_lr": 1e-2,
    "critic_lr": 1e-2,
    "credit_lr": 1e-2,
    "entropy": 0.04,
}

# A Gaussian's entropy has no upper limit, so a large bonus would keep it noisy.
_CONTINUOUS: Values = {"entropy": 0.005, "squash_mean": True}

# A gait needs small steps, an actor for each limb, and noise that stays.
_LOCOMOTION: Values = {
    "num_envs": 16,
    "rollout_steps": 32,
    "epochs": 10,
    "share_parameters": False,
    "actor_features": False,
    "muon_actors": False,
    "actor_lr": 1.5e-3,
    "critic_lr": 8e-3,
    "credit_lr": 2e-3,
    "gae_lambda": 0.92,
    "entropy": 0.0,
    "advantage_decay": 0.0,
    "initial_std": 0.45,
    "min_std": 0.2,
}

# Every agent's reward is a sample, so a few steps make a batch. The team turns selfish unless it
# explores until the critics can tell who harms whom, and that harm comes late.
_MANY_REWARDS: Values = {
    "num_envs": 2,
    "epochs": 1,
    "hidden_size": 32,
    "gamma": 0.98,
    "gae_lambda": 0.95,
    "entropy": 0.15,
}

# Such a view is wide, and shows little of what is far away, which only wandering finds.
_AROUND_A_MARKER: Values = {"actor_lr": 4e-3, "entropy": 0.12, "gae_lambda": 0.8}

_REPLAY: Values = {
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
    "advantage_decay": 0.0,
    "max_grad_norm": 1.0,
    "initial_std": 0.6,
    "min_std": 0.3,
}


def default_values(
    task: str, method: Method, preset: str | None, spec: EnvSpec | None, accelerated: bool = False
) -> dict[str, Any]:
    """Every setting, and `steps`."""
    spec = spec or _UNBUILT
    values = DEFAULTS | {"steps": tasks.length(task, spec)}
    if preset == "paper":
        values |= paper_values(task)
    else:
        values |= _suited(spec)
        values |= _REPLAY if method.replay else _on_policy(spec)
        is_usual = values["num_envs"] == _ON_POLICY["num_envs"] and not preset
        if accelerated and is_usual and values["steps"] >= _LEAST_WIDE_STEPS:
            values["num_envs"] *= 2
        values |= tasks.row(task, method.replay)
    if preset == "gpu":
        values = widened(values, task.partition("/")[0], method.replay)
    if method.sequential:
        values["share_parameters"] = False
    if method.algorithm_1:
        values["credit_epochs"] = 0
    return values


def _suited(spec: EnvSpec) -> dict[str, Any]:
    """The discount looks half an episode ahead, and GAE a tenth."""
    are_equal = len(set(spec.obs_sizes)) == len(set(spec.action_sizes)) == 1
    return {
        "gamma": round(min(max(1 - 2 / spec.max_steps, 0.95), 0.99), 3),
        "gae_lambda": round(min(max(1 - 10 / spec.max_steps, 0.0), 0.95), 2),
        "agent_ids": spec.num_agents <= (_MOST_WITH_IDS if are_equal else _MOST_UNEQUAL_WITH_IDS),
    }


def _on_policy(spec: EnvSpec) -> dict[str, Any]:
    values: dict[str, Any] = dict(_ON_POLICY)
    is_large = spec.num_agents >= LARGE_TEAM
    if spec.obs_marker is not None:
        values |= _AROUND_A_MARKER
    if is_large and spec.agent_rewards:
        values |= _MANY_REWARDS
    if spec.continuous:
        values |= _CONTINUOUS
    if spec.continuous and spec.max_steps > LONG_EPISODE and not is_large:
        values |= _LOCOMOTION
    return values

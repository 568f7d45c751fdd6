"""Hints for unknown keys, which are typos or the names that JaxMARL and Mava use."""

import difflib
from collections.abc import Collection, Iterable

from cora_envs.errors import UsageError
from cora_envs.values import clean_name

_OURS_FOR_THEIRS = {
    "actor_lr and critic_lr": ("lr", "learning_rate"),
    "rollout_steps": ("num_steps", "rollout_length"),
    "steps": ("total_timesteps",),
    "epochs": ("update_epochs", "ppo_epochs", "num_epochs"),
    "minibatches": ("num_minibatches",),
    "clip": ("clip_eps",),
    "entropy": ("ent_coef",),
    "anneal": ("anneal_lr", "decay_learning_rates", "lr_linear_decay"),
    "hidden_size": ("fc_dim_size", "gru_hidden_dim", "hidden_state_dim", "layer_sizes"),
    "agent_ids": ("add_agent_id", "obs_with_agent_id"),
    "env": ("env_name", "map_name", "scenario", "task_name"),
    "env_options": ("env_kwargs", "kwargs", "task_config"),
    "algo": ("alg", "alg_name", "system_name"),
    "seeds": ("num_seeds",),
    "eval_episodes": ("num_eval_episodes", "test_num_envs"),
    "wandb": ("wandb_mode",),
    "out": ("save_path", "base_exp_path"),
}
_PEERS = {theirs: ours for ours, names in _OURS_FOR_THEIRS.items() for theirs in names}
_NO_EQUIVALENT = {
    "vf_coef": "the critic has an optimiser of its own, with critic_lr",
    "num_updates": "give steps, which counts environment steps",
    "num_evaluation": "give eval_every, the environment steps between evaluations",
    "scale_clip_eps": "give clip itself",
    "update_batch_size": "use num_envs",
    "project": "set the variable WANDB_PROJECT",
    "entity": "set the variable WANDB_ENTITY",
}


def require_known(kind: str, names: Iterable[str], valid: Collection[str]) -> None:
    """Raises one error for all the `names`, as they were typed, that are not among `valid`."""
    if unknown := [name for name in names if name not in valid]:
        hints = " ".join(f"{name!r}: {_hint(name, valid)}" for name in unknown)
        noun = kind if len(unknown) == 1 else f"{kind}s"
        raise UsageError(f"Unknown {noun} {hints}")


def peers_name(typed: str) -> str | None:
    """Our name for one of JaxMARL's or Mava's, with or without its section."""
    return _PEERS.get(_last_part(typed))


def _last_part(typed: str) -> str:
    return clean_name(typed).rpartition(".")[2]


def _hint(typed: str, valid: Collection[str]) -> str:
    name = _last_part(typed)
    if ours := name if name in valid else _PEERS.get(name):
        return f"Ours is {ours}."
    if name in _NO_EQUIVALENT:
        return f"We have none; {_NO_EQUIVALENT[name]}."
    if nearest := difflib.get_close_matches(name, valid, n=3, cutoff=0.5):
        return f"Did you mean {' or '.join(nearest)}?"
    return "See `cora train --help`."

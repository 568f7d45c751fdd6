"""All that the code knows of earlier releases. Everything else sees only today's forms.

Each function takes what a release stored or was given, and returns it as today's code expects it.
Nothing here writes to a run folder. Loads no JAX.
"""

from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Final, TypeVar

import numpy as np

from cora_envs.protocol import EnvSpec
from cora_envs.values import convert
from cora_jax.config.request import Config
from cora_jax.settings import DEFAULTS
from cora_jax.store.files import Json, read_json

T = TypeVar("T")

_SETTINGS_OF_0_1_0 = {
    **{"num_envs": 32, "rollout_steps": 64, "epochs": 4, "minibatches": 2, "hidden_size": 64},
    **{"recurrent": False, "share_parameters": True, "normalize_obs": True},
    **{"normalize_values": True, "initial_std": 0.5, "coalitions": 0, "credit_epochs": 0},
    **{"mc_samples": 16, "solver": "auto", "actor_lr": 2e-3, "critic_lr": 2e-3, "credit_lr": 2e-3},
    **{"gamma": 0.99, "gae_lambda": 0.95, "clip": 0.2, "entropy": 0.01, "max_grad_norm": 0.5},
    **{"reg": 0.01, "optimism": 0.0},
}
_NEW_IN_0_2_0 = {
    **{"anneal": 0.0, "entity_size": 0, "unit_free": False, "min_std": 0.0, "squash_mean": False},
    **{"squash_leak": 0.0, "buffer_size": 100_000, "replay_steps": 16, "replay_batch": 256},
    **{"muon": False, "ignore_contacts": False},
}
_NEW_IN_0_3_0 = {
    **{"agent_ids": True, "local_games": False, "neighbours": 6, "depth": 2, "activation": "relu"},
    **{"cnn": False, "actor_features": False, "prosociality": 0.0},
}
_NEW_SINCE_0_3_0 = {
    "tax": 0.0,
    "advantage_decay": 0.0,
    "tables": False,
    "boards": False,
    "candidates": 0,
    "muon_actors": False,
    "critic_entities": False,
    "entity_queries": False,
}
_WHEN_MISSING = DEFAULTS | _SETTINGS_OF_0_1_0 | _NEW_IN_0_2_0 | _NEW_IN_0_3_0 | _NEW_SINCE_0_3_0
"""What a stored run means by each setting that it lacks."""

_EARLIER_ACTING: Final = "greedy"
"""Up to 0.3.0, a run was evaluated in no other way."""

_EVAL_ENVS_OF_0_1_0 = 128
"""It had no periodic evaluation, and played up to 128 episodes side by side."""

_ADAPTER_DEFAULTS: dict[str, dict[str, dict[str, Any]]] = {
    # It took all agents of a JaxMARL environment for one team, and used no shaped reward.
    "0.1.0": {
        "jaxmarl": {"agent_rewards": False, "one_team": True, "shaped_reward": 0.0},
        "gym": {"smac_methods": False},
    },
    # JaxMARL's state held the team's shaping, and Gymnasium's had no SMAC state.
    "0.2.0": {"jaxmarl": {"agent_rewards": False}, "gym": {"smac_methods": False}},
}

_DIGITS_OF_A_DIGEST_IN_0_3_0 = 12

_ARRAYS_THAT_START_AT_ZERO = (
    *(".episode_clock", ".win_reports", ".is_out", ".held_neighbours"),
    "state.advantage_variance",
)
"""Those that an earlier release's checkpoint may lack."""
_RENAMED_ARRAYS = {
    "state.value.twins.slow.": "state.value.twins.target_params.",  # After 0.2.0.
    "state.value.local_learner.": "state.value.learner.",  # After 0.3.0.
}


def is_complete(config: Config) -> bool:
    """Whether it sets every setting of some release, as a stored config.yaml does."""
    return config.overrides().keys() >= _SETTINGS_OF_0_1_0.keys()


def upgraded_config(config: Config) -> Config:
    """Give a complete config the behaviour of its release wherever it lacks a newer setting.

    A short config is returned as it is, and gets today's defaults.
    """
    given = config.overrides()
    if not is_complete(config) or len(given) == len(DEFAULTS):
        return config
    config = replace(config, settings=_WHEN_MISSING | given)
    if not given.keys() & _NEW_SINCE_0_3_0.keys():
        config = replace(config, acting=config.acting or _EARLIER_ACTING)
    if config.eval_every is None and not given.keys() >= _NEW_IN_0_2_0.keys():
        return replace(config, eval_every=0, eval_envs=config.eval_envs or _EVAL_ENVS_OF_0_1_0)
    return config


def upgraded_stored_config(values: Mapping[str, Any]) -> Json:
    """The keys of a run folder's config.yaml, or of its summary's config, with none missing."""
    values = {**_WHEN_MISSING, "init_from": None, "eval_envs": None, "network": None, **values}
    values.setdefault("algo_options", {})
    values.setdefault("acting", _EARLIER_ACTING)
    if convert("eval_every", values.get("eval_every"), int | None) is None:
        values |= {"eval_every": 0, "eval_envs": _EVAL_ENVS_OF_0_1_0}
    return values


def upgraded_summary(summary: Mapping[str, Any]) -> Json:
    """The content of summary.json, in which `seeds` are the scores of the way `acting`."""
    acting = summary.get("acting", _EARLIER_ACTING)
    by_acting = {**summary.get("by_acting", {}), acting: summary.get("seeds")}
    return {**summary, "acting": acting, "by_acting": by_acting}


def upgraded_study_config(values: Mapping[str, Any]) -> Json:
    """The keys of one method's config in study.json."""
    return {"acting": _EARLIER_ACTING, **values}


def upgraded_facts(facts: Mapping[str, Any], folder: Path) -> Json:
    """The content of a folder's run.json, with no key missing."""
    facts = {"release": "0.1.0", "versions": {}, "given": [], "identities": {}, **facts}
    if "config" not in facts and (copy := folder / ".config.yaml.copy").is_file():  # As in 0.3.0.
        facts["config"] = copy.read_text("utf-8", errors="replace")
    return facts


def copied_facts(folder: Path) -> Json | None:
    """Release 0.3.0 kept a copy of run.json beside it, and none in its checkpoints."""
    return read_json(copy) if (copy := folder / ".run.json.copy").is_file() else None


def comparable(identities: Mapping[str, str]) -> dict[str, str]:
    """The digests that an object can be checked against. Release 0.3.0 made them otherwise."""
    return {kind: x for kind, x in identities.items() if len(x) != _DIGITS_OF_A_DIGEST_IN_0_3_0}


def unrecorded_spec_fields(recorded: Collection[str]) -> set[str]:
    """The fields of `EnvSpec` that are newer than a run. It does not depend on what they hold."""
    return {each.name for each in fields(EnvSpec)} - set(recorded)


def adapter_defaults(
    release: str, has_reading: bool, spec: Mapping[str, Any] | None
) -> dict[str, dict[str, Any]]:
    """For each library, the options under which its adapter reads as a run's release did.

    A run without a reading keeps what its stored `spec` says, if it is played on its own task.
    """
    if has_reading:
        return {}
    every: dict[str, Any] = {"probes_sides": False, "entities": "none"}
    slots = {"neighbour_slots": spec.get("neighbours", 0)} if spec else {}
    if spec:
        every["agent_rewards"] = bool(spec.get("agent_rewards"))
    summed = {"team_reward": "sum"}
    defaults = {"jaxmarl": slots, "vmas": {}, "pettingzoo": slots, "gym": slots | summed}
    defaults["jumanji"] = summed
    older = _ADAPTER_DEFAULTS.get(release, {})
    libraries = {name: every | x | older.get(name, {}) for name, x in defaults.items()}
    return libraries | {"own": slots | {"entities": "none"}}


def upgraded_timing(timing: Mapping[str, Any]) -> Json:
    """A checkpoint's record of times. Release 0.1.0 did not count CPU seconds."""
    return {"cpu_seconds": None, **timing}


def upgraded_arrays(arrays: Mapping[str, T]) -> dict[str, T]:
    """A checkpoint's arrays under today's names."""

    def renamed(name: str) -> str:
        for old, new in _RENAMED_ARRAYS.items():
            name = name.replace(old, new)
        return name

    return {renamed(name): array for name, array in arrays.items()}


def upgraded_array(name: str, array: Any, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """A checkpoint's array, or None if it lacks one, where that shape and dtype are wanted."""
    if array is None:
        is_newer = name.endswith(_ARRAYS_THAT_START_AT_ZERO) or ".credit.tax." in name
        return np.zeros(shape, dtype) if is_newer else None
    # Up to 0.2.0, a checkpoint held uint8 observations as float32.
    if (array.dtype, dtype) == (np.float32, np.uint8) and np.isin(array, np.arange(256)).all():
        return np.asarray(array, np.uint8)
    return array

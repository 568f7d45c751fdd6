"""`--preset paper` is the paper's table, and `--preset gpu` widens a task's own defaults.

A GPU takes about as long for many environments as for few, so a run's time follows the number of
its updates, and the length of their rollouts.
"""

from typing import NamedTuple

from cora_jax.settings import DEFAULTS, SettingValue, Values

_COLUMNS = ("actor_lr", "critic_lr", "clip", "entropy", "mc_samples", "num_envs")
_TABLE = {
    "matrix": (5e-4, 5e-3, 0.3, 1e-3, 16, 4),
    "differential": (5e-5, 5e-4, 0.2, 1e-4, 16, 4),
    "mamujoco": (5e-4, 5e-3, 0.2, 1e-4, 64, 4),
    "vmas/navigation": (5e-4, 5e-3, 0.2, 1e-4, 16, 64),
    "vmas": (5e-4, 5e-3, 0.2, 1e-4, 16, 16),
    "smac": (5e-4, 5e-4, 0.2, 1e-3, 64, 20),
    "grf": (5e-4, 5e-4, 0.2, 1e-3, 64, 50),
}
_STAND_INS = {"smax": "smac", "mabrax": "mamujoco", "mpe": "vmas"}
# The paper gives no rollout lengths.
_ROLLOUTS = {"matrix": 10, "differential": 16, "mamujoco": 512}


def paper_values(env_name: str) -> dict[str, SettingValue]:
    """A family that the paper lacks gets the row of the most similar one that it has."""
    family = env_name.partition("/")[0]
    family = _STAND_INS.get(family, family)
    row = _TABLE.get(env_name) or _TABLE.get(family, _TABLE["vmas"])
    values: dict[str, SettingValue] = dict(zip(_COLUMNS, row, strict=True))
    return values | {
        "credit_lr": values["critic_lr"],
        "rollout_steps": _ROLLOUTS.get(family, 100),
        "epochs": 10,
        "minibatches": 1,
        "share_parameters": False,
        "anneal": 0.0,
        "advantage_decay": 0.0,
        "entity_size": 0,
        "cnn": False,
        "unit_free": False,
        "local_games": False,
    }


NARROW_BATCH = 1_024
"""Fewer environments than this on one accelerator leave most of it idle."""


class Widening(NamedTuple):
    """The factors by which the preset multiplies a task's defaults."""

    envs: int = 4
    updates: float = 0.3
    rates: float = 2.0
    rollout: float = 1.0


WIDENINGS = {
    "smax": Widening(rates=1.4),
    # A robot's step is about 2,000 kernels, so the rollout is shortened too.
    "mabrax": Widening(envs=8, updates=0.55, rates=1.0, rollout=0.5),
    # Their batches have only a few environments.
    "teams": Widening(envs=8),
    "dilemmas": Widening(envs=8),
}
"""By family. Any other gets `Widening()`."""

_RATES = ("actor_lr", "critic_lr", "credit_lr")


def widened(defaults: Values, family: str, replay: bool) -> dict[str, SettingValue]:
    """The `defaults` of a task and a method, as the preset changes them."""
    factors, usual = WIDENINGS.get(family, Widening()), {**DEFAULTS, **defaults}
    envs = factors.envs * int(usual["num_envs"])
    rollout = max(1, round(factors.rollout * int(usual["rollout_steps"])))
    updates = int(usual["steps"]) / (int(usual["num_envs"]) * int(usual["rollout_steps"]))
    values = {**defaults, "num_envs": envs, "rollout_steps": rollout}
    values["steps"] = max(1, round(factors.updates * updates)) * envs * rollout
    values |= {name: round(factors.rates * float(usual[name]), 6) for name in _RATES}
    if replay:
        values |= {
            name: factors.envs * int(usual[name]) for name in ("replay_batch", "buffer_size")
        }
    return values

"""From a config to a run's plan, with a sentence for each default that had to give way."""

import math
import re
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from cora_envs.errors import UsageError, unknown_name
from cora_envs.protocol import LONG_EPISODE, EnvSpec
from cora_envs.values import NUMBER_HINT, require_between
from cora_jax.config.defaults import default_values
from cora_jax.config.methods import declared_options, find_method
from cora_jax.config.plan import Plan, ceil_div, env_name, network_name
from cora_jax.config.request import AlgoSource, Config, algo_name
from cora_jax.settings import DEFAULTS, RANGES, Values

AnyConfig = TypeVar("AnyConfig", bound=Config)

EVAL_SHARE = 0.05
"""By default, periodic evaluation plays at most this many steps for each one of training."""
FEWEST_EVALUATIONS = 4
"""However short a run is, it is evaluated this often, so that it has a best policy."""
_EVAL_OVERHEAD_STEPS = 32
"""However short its episodes, an evaluation counts as this long: it also visits the host."""


class Resolved(NamedTuple):
    plan: Plan
    changes: list[str]
    """A sentence for each value that is neither the default nor what was given."""
    chosen: list[str]
    """The settings that the user chose or sweeps."""


def resolve(
    config: Config,
    spec: EnvSpec | None = None,
    *,
    task: str | None = None,
    bridged: bool = False,
    accelerated: bool = False,
    needed: Values | None = None,
) -> Resolved:
    """Fill in every default. Without the task's `spec`, this checks a config before JAX loads.

    `task` is the name under which an env object was made, `bridged` says that it runs outside JAX,
    and `accelerated` that the device is no CPU. `needed` are the defaults that a user's network or
    a warm start calls for.
    """
    config = with_algo_options(config, config.algo)
    name = env_name(config.env)
    is_built = isinstance(getattr(config.env, "spec", None), EnvSpec) and not callable(config.env)
    if config.env_options and is_built:
        raise UsageError("env_options need the name of a task; this env is already built.")
    given = config.overrides()
    is_stored = len(given) == len(DEFAULTS)  # As a run's config.yaml is, or a study's record.
    for option, text in config.env_options.items():
        # Python reads it as a tuple, which is what a stored run has trained with.
        if re.fullmatch(r"[-+]?[\d.]+(,\d[\d.]*)+", text) and not is_stored:
            raise UsageError(
                f"The env option {option}: {text} may be one number or several. {NUMBER_HINT} "
                "Several go in brackets, as in [1, 2]."
            )
    if config.preset == "gpu" and bridged:
        raise UsageError(
            f"{name} runs outside JAX, so a wider batch only takes it longer. "
            "Leave out the preset gpu, or set num_envs yourself."
        )

    method, is_wide = find_method(config.algo), accelerated and not bridged
    usual = default_values(task or name, method, config.preset, spec, is_wide)
    usual |= needed or {}
    changes: list[str] = []
    settings = usual | given
    settings |= _fitted_batch(settings, given, changes)
    if spec and spec.continuous:
        settings |= _fitted_noise(settings, given, changes)

    steps = settings.pop("steps")
    filled: dict[str, Any] = {"steps": config.steps or steps, "settings": settings}
    filled |= {"env": name, "algo": algo_name(config.algo), "network": network_name(config.network)}
    plan = Plan(**vars(config) | filled)
    plan = replace(plan, log_every=plan.log_updates * plan.update_steps)
    if spec:
        plan = _with_evaluations(plan, spec, bridged)
    if is_stored:  # Only what is unusual in it was chosen.
        given = {k: x for k, x in given.items() if x and x not in (usual[k], DEFAULTS[k])}
    return Resolved(plan, changes, list({**given, **config.sweep}))


def with_algo_options(config: AnyConfig, algo: AlgoSource) -> AnyConfig:
    """The config with a value for each option of `algo`, which is its method."""
    declared = declared_options(algo)
    for name in config.algo_options:
        if not declared:
            raise UsageError(f"{algo_name(algo)} declares no options, but was given {name!r}.")
        if name not in declared:
            raise unknown_name(f"{algo_name(algo)} option", name, declared)
    defaults = {name: option.default for name, option in declared.items()}
    config = replace(config, algo_options={**defaults, **config.algo_options})
    for name, option in declared.items():
        for value in (config.algo_options[name], *config.sweep.get(name, ())):
            require_between(name, value, option.low, option.high)
    return config


def _fitted_batch(values: dict[str, Any], given: Values, changes: list[str]) -> Values:
    """`minibatches` must divide the batch. A size that was not given gives way, by the least."""
    sides = ("num_envs",) if values["recurrent"] else ("rollout_steps", "num_envs")
    size, parts = math.prod(values[side] for side in sides), values["minibatches"]
    if size % parts == 0:
        return {}
    options = {"minibatches": math.gcd(size, parts)}
    if "minibatches" in given:
        units = {side: parts // math.gcd(parts, size // values[side]) for side in sides}
        options = {k: ceil_div(values[k], n) * n for k, n in units.items() if k not in given}
    if not options:
        return {}  # `Settings` refuses it.
    name = min(options, key=lambda name: options[name] / values[name])
    changes.append(
        f"minibatches must divide {' × '.join(reversed(sides))}, "
        f"so {name} is {options[name]} instead of {values[name]}."
    )
    return {name: options[name]}


def _fitted_noise(values: Values, given: Values, changes: list[str]) -> Values:
    """`min_std` can be at most half of `initial_std`. The one that was not given gives way."""
    floor, start = float(values["min_std"]), float(values["initial_std"])
    if floor <= start / 2:
        return {}
    rule = "min_std can be at most half of initial_std"
    if "initial_std" not in given and 2 * floor <= RANGES["initial_std"][1]:
        changes.append(f"{rule}, so initial_std is {2 * floor:g} instead of {start:g}.")
        return {"initial_std": 2 * floor}
    changes.append(f"{rule}, so the least standard deviation is {start / 2:g}, not {floor:g}.")
    return {} if "min_std" in given else {"min_std": start / 2}  # `std_floor` lowers a given one.


def _with_evaluations(plan: Plan, spec: EnvSpec, bridged: bool) -> Plan:
    """With the default `eval_episodes` and `eval_every`. Step counts decide, so runs repeat."""
    is_slow = bridged or spec.max_steps > LONG_EPISODE
    plan = replace(plan, eval_episodes=plan.eval_episodes or (32 if is_slow else 128))
    if plan.eval_every is not None:
        return plan
    # An accelerator takes as long for a step of few environments as for one of many.
    envs = max(plan.eval_width, plan.settings.num_envs)
    envs *= 1 if plan.acting else 2  # It plays both ways.
    cheap = round(envs * max(spec.max_steps, _EVAL_OVERHEAD_STEPS) / EVAL_SHARE)
    log_points = ceil_div(cheap, plan.log_updates * plan.update_steps)
    updates = min(log_points * plan.log_updates, ceil_div(plan.updates, FEWEST_EVALUATIONS))
    return replace(plan, eval_every=updates * plan.update_steps)

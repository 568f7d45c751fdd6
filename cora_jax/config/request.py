"""What a user asks of a run."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias, get_type_hints

from cora_envs.errors import UsageError
from cora_envs.options import canonical_text
from cora_envs.values import (
    clean_name,
    convert,
    option_text,
    require_between,
    require_plain_commas,
    whole_characters,
)
from cora_jax.config.keys import require_known
from cora_jax.settings import SETTING_TYPES, TRACED, Settings, setting_value

EnvSource: TypeAlias = Any
"""A task's name, or an environment of any library that we read, or its class or factory."""
AlgoSource: TypeAlias = Any
"""A method's name, or a `Method`. That class loads JAX, so it is not named here."""
NetworkSource: TypeAlias = Any
"""A flax module for the actors, or {"actor": ..., "critic": ...}, or the name of either."""

SOURCES = ("env", "algo", "network")
"""The fields that may be Python objects, which a run folder can only name."""

ADJUSTABLE = ("steps", "wandb", "tensorboard", "checkpoint_seconds", "devices", "memory_gb")
"""What may change when a run is resumed."""

MAX_MEMBERS = 4_096


def _between(default: Any, low: float, high: float) -> Any:
    return field(default=default, metadata={"limits": (low, high)})


@dataclass(frozen=True, kw_only=True)
class Config:
    """One method on one task, for some seeds. What is left at None takes the task's default."""

    env: EnvSource = "smax"
    """FAMILY[/TASK] from `cora list`, or package.module:factory."""
    algo: AlgoSource = "cora"
    """A method from `cora list`, or package.module:name."""
    env_options: Mapping[str, Any] = field(default_factory=dict)
    """The task's options, such as agents=6 continuous=true."""
    preset: Literal["paper", "gpu"] | None = None
    """Start from the paper's hyperparameters, or from wide batches that suit a GPU."""
    seeds: int = _between(1, 1, MAX_MEMBERS)
    """How many seeds to train side by side."""
    seed: int = _between(0, 0, 2_000_000_000)
    """The first seed."""
    steps: int | None = _between(None, 1, 10**12)
    """Environment steps for each seed, such as 2e6; rounded up to whole updates."""
    sweep: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """Train every combination of these values of settings, options, env, algo, network, steps."""
    out: Path | str | None = None
    """The run folder; by default a new one under runs/."""
    label: str | None = None
    """The method's name in `cora compare`; by default the algo."""
    log_every: int | None = _between(None, 1, 10**12)
    """Environment steps between log points; by default a hundredth of the run."""
    eval_every: int | None = _between(None, 0, 10**12)
    """Environment steps between evaluations, 0 for none; by default under 5% of the time."""
    eval_episodes: int | None = _between(None, 1, 100_000)
    """Episodes in each seed's final evaluation: 128, or 32 on long or bridged tasks."""
    acting: Literal["greedy", "sampled"] | None = None
    """Score only this way of acting; by default both are played, and the better one counts."""
    wandb: bool = False
    """Also log to Weights & Biases, one run for each seed."""
    tensorboard: bool = False
    """Also log for TensorBoard, into the run folder."""
    init_from: str | None = None
    """Start from the weights in this run folder."""
    checkpoint_seconds: float = _between(60.0, 0, 86_400)
    """Seconds between checkpoints."""
    devices: int | None = _between(None, 1, 4_096)
    """Use at most this many of a host's devices or CPU cores; by default all."""
    memory_gb: float | None = _between(None, 0.001, 100_000)
    """Memory to use on each device; by default most of what it has."""
    settings: Settings | Mapping[str, Any] = field(default_factory=dict)
    """Hyperparameters that differ from the task's defaults, as a mapping or a `Settings`."""
    eval_envs: int | None = _between(None, 1, 65_536)
    """Environments that evaluate a seed side by side; by default a quarter of `eval_episodes`."""
    algo_options: Mapping[str, float] = field(default_factory=dict)
    """The hyperparameters that a method of your own declares, such as temperature=2."""
    network: NetworkSource = None
    """A flax module of your own for the actors, as package.module:name."""

    def __post_init__(self) -> None:
        clean = {name: key_value(name, getattr(self, name)) for name in SCALAR_TYPES}
        # Of all the optional values, only a label can really be the word "none".
        for name in ("env", "algo", "label"):
            if isinstance(value := getattr(self, name), str):
                clean[name] = convert(name, value, str)
        if isinstance(self.network, str):
            clean["network"] = convert("network", self.network, str | None)
        clean["settings"] = _clean_settings(self.settings)
        declared = {clean_name(k): x for k, x in _pairs("algo_options", self.algo_options).items()}
        clean["algo_options"] = {k: convert(k, declared[k], float) for k in sorted(declared)}
        clean["sweep"] = _clean_sweep(self.sweep, declared)
        options = _pairs("env_options", self.env_options)
        clean["env_options"] = {
            whole_characters(name, name): option_text(name, options[name])
            for name in sorted(options)
        }
        for name, value in clean.items():
            object.__setattr__(self, name, value)
        members = self.seeds * math.prod(len(values) for values in self.sweep.values())
        require_between("seeds × sweep points", members, 1, MAX_MEMBERS)

    @classmethod
    def from_flat(cls, values: Mapping[str, Any]) -> Self:
        """From the keys of flags and config files, where hyperparameters stand beside the rest."""
        require_known("key", values, FLAT_TYPES)
        settings = {name: value for name, value in values.items() if name in SETTING_TYPES}
        rest = {name: value for name, value in values.items() if name not in SETTING_TYPES}
        return cls(**rest, settings=settings)

    def overrides(self) -> dict[str, Any]:
        """The hyperparameters that this config sets."""
        return _clean_settings(self.settings)

    def is_traced(self, name: str) -> bool:
        """Whether it is an input of the compiled program, so that its values train side by side."""
        return name in TRACED or name in self.algo_options

    def flat(self) -> dict[str, Any]:
        """What a run folder stores: all but the folder's own path."""
        names = [each.name for each in fields(self) if each.name not in ("out", "settings")]
        return {name: getattr(self, name) for name in names} | self.overrides()


_OWN_TYPES = {name: kind for name, kind in get_type_hints(Config).items() if name != "settings"}
FLAT_TYPES = _OWN_TYPES | SETTING_TYPES
TABLES = ("env_options", "algo_options", "sweep")
SWEPT_KEYS = (*SOURCES, "preset", "steps")
"""What can be swept beside settings and options."""
SCALAR_TYPES = {k: v for k, v in _OWN_TYPES.items() if k not in (*SOURCES, *TABLES)}
LIMITS = {each.name: each.metadata["limits"] for each in fields(Config) if each.metadata}


def key_value(name: str, value: object) -> Any:
    """The value of a setting or another scalar key, in its type and within its limits."""
    if name in SETTING_TYPES:
        return setting_value(name, value)
    return convert(name, value, SCALAR_TYPES[name], *LIMITS.get(name, ()))


def algo_name(algo: AlgoSource) -> str:
    """A method's name as it is stored; `<rule>` stands for a `Method` object."""
    if not isinstance(algo, str):
        return f"<{getattr(getattr(algo, 'rule', None), '__name__', 'method')}>"
    require_name("algo", algo)
    return algo if ":" in algo else algo.lower().replace("_", "-")


def is_object_name(name: str) -> bool:
    return name.startswith("<")


def require_name(kind: str, name: str) -> None:
    if is_object_name(name):
        raise UsageError(f"The {kind} {name} was a Python object: pass it again, from Python.")


def _pairs(name: str, table: object) -> dict[str, Any]:
    if not isinstance(table, Mapping) or not all(isinstance(key, str) for key in table):
        raise UsageError(f"{name} must map names to values, not be {table!r}.")
    return dict(table)


def _clean_settings(settings: Settings | Mapping[str, Any]) -> dict[str, Any]:
    values = settings.given() if isinstance(settings, Settings) else _pairs("settings", settings)
    require_known("setting", values, SETTING_TYPES)
    return {name: setting_value(name, value) for name, value in values.items()}


def sweep_name(typed: str) -> str:
    """One of our keys in its one spelling. Any other name keeps its case, for a task's sake."""
    return clean_name(typed) if clean_name(typed) in FLAT_TYPES else typed.strip()


def _clean_sweep(sweep: Mapping[str, Any], algo_options: Collection[str]) -> dict[str, list[Any]]:
    """A name that is not ours may be an option of the task or the method. Its values are text."""
    clean = {}
    for typed, values in _pairs("sweep", sweep).items():
        name = clean_name(typed) if clean_name(typed) in algo_options else sweep_name(typed)
        if name in FLAT_TYPES and name not in (*SETTING_TYPES, *SWEPT_KEYS):
            raise UsageError(
                f"{name} cannot be swept. These can: {', '.join(SWEPT_KEYS)}, the settings, and "
                f"the options of the task and the method. If it is the task's, write env.{name}."
            )
        if name in clean:
            raise UsageError(f"The sweep names {name} twice.")
        if isinstance(values, str):
            values = _split_at_commas(name, values)
        elif not isinstance(values, Iterable) or hasattr(values, "_fields"):  # Such as a Method.
            values = [values]
        elif isinstance(values, Mapping):
            raise UsageError(f"The sweep over {name} needs a list of values, not {values!r}.")
        clean[name] = each = [_swept_value(name, x, name in algo_options) for x in values]
        distinct = {canonical_text(x) if isinstance(x, str) else repr(x) for x in each}
        if not each or len(distinct) < len(each) or "" in distinct:
            raise UsageError(f"The sweep over {name} needs values, each once, not {each}.")
    return dict(sorted(clean.items()))


def _swept_value(name: str, value: object, is_algo_option: bool) -> object:
    if is_algo_option:
        return convert(name, value, float)
    if name in SETTING_TYPES or name in SCALAR_TYPES:
        return key_value(name, value)
    if name in SOURCES:
        kind = str | None if name == "network" else str
        return convert(name, value, kind) if isinstance(value, str) else value
    return option_text(name, value)


def _split_at_commas(name: str, text: str) -> list[str]:
    """Commas within brackets belong to a value, as in `[1,2],[3,4]`."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    is_tight = [not part[:1].isspace() for part in parts[1:]]
    require_plain_commas(f"The sweep over {name}", [part.strip() for part in parts], is_tight)
    return parts

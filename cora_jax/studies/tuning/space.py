"""What a study searches: a range or a list of choices for each hyperparameter."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from cora_envs.errors import UsageError, unknown_name
from cora_envs.values import clean_name, convert
from cora_jax.config.file import read_keys
from cora_jax.config.methods import Option
from cora_jax.config.request import FLAT_TYPES, SETTING_TYPES
from cora_jax.settings import RANGES, TRACED, Settings, SettingValue

MAX_SHAPES = 256

Values = dict[str, SettingValue]


class Range(NamedTuple):
    """The numbers from `low` to `high`. The sampler makes it an Optuna distribution."""

    low: float
    high: float
    log: bool = False
    from_one: bool = False
    """The logarithm is that of 1 - x, as suits a discount factor."""

    def searched(self, x: float) -> float:
        """From a value to the number that is searched, and back."""
        return 1 - x if self.from_one else x

    def clipped(self, value: float) -> float:
        return min(max(value, self.low), self.high)


Space = dict[str, Range | list[SettingValue]]

_RATES = Range(2e-4, 3e-2, log=True)
DEFAULT_SPACE: Space = {
    "actor_lr": _RATES,
    "critic_lr": _RATES,
    "credit_lr": _RATES,
    "gamma": Range(0.8, 0.998, log=True, from_one=True),
    "gae_lambda": Range(0.0, 1.0),
    "clip": Range(0.1, 0.4),
    "entropy": Range(1e-4, 0.5, log=True),
    "reg": Range(1e-3, 1.0, log=True),
    "prosociality": Range(0.0, 1.0),
    "optimism": Range(0.5, 4.0),
}


def default_space(settings: Settings, options: Mapping[str, Option]) -> Space:
    """It is all traced. It has `optimism` only where that is on: it makes another method."""
    space = {k: x for k, x in DEFAULT_SPACE.items() if k != "optimism" or settings.optimism}
    bounded = {name: x for name, x in options.items() if 0 < x.high - x.low < math.inf}
    return space | {name: Range(x.low, x.high, x.log) for name, x in bounded.items()}


def read_space(source: Mapping[str, Any] | Path | str, options: Mapping[str, Option]) -> Space:
    """A space from a mapping or its file. `options` are those that the methods declare."""
    if isinstance(source, Path | str):
        entries = read_keys(Path(source).expanduser(), "space")
        try:
            return read_space(entries, options)
        except UsageError as error:
            raise UsageError(f"{source}: {error}") from error
    if not isinstance(source, Mapping) or not source:
        raise UsageError(f"space must map names to ranges or lists, not be {source!r}.")
    space: Space = {}
    for typed, entry in source.items():
        name = clean_name(str(typed))
        if name in FLAT_TYPES and name not in SETTING_TYPES:
            raise UsageError(f"{name} is the same for all trials, so it cannot be searched.")
        if name not in SETTING_TYPES and name not in options:
            raise unknown_name("hyperparameter to search", str(typed), [*SETTING_TYPES, *options])
        if name in space:
            raise UsageError(f"The space names {name} twice.")
        limits = options[name][1:3] if name in options else RANGES.get(name, ())
        read = _range if isinstance(entry, Mapping) else _choices
        space[name] = read(name, entry, limits)
    return space


def space_as_json(space: Space) -> dict[str, Any]:
    """In the form of a file, which `read_space` reads."""
    return {
        name: {"low": x.low, "high": x.high, "log": x.log} if isinstance(x, Range) else x
        for name, x in space.items()
    }


def static_names(space: Collection[str]) -> list[str]:
    """The settings that are compiled into the program. One value of each makes a *shape*."""
    return [name for name in space if name in SETTING_TYPES and name not in TRACED]


def shapes(space: Space) -> list[Values]:
    names = static_names(space)
    if (count := size(space, names)) > MAX_SHAPES:
        raise UsageError(
            f"The values of {', '.join(names)} combine to {count:,} programs to compile, "
            f"over the limit of {MAX_SHAPES}."
        )
    combined = itertools.product(*(space[name] for name in names))
    return [dict(zip(names, values, strict=True)) for values in combined]


def size(space: Space, names: Iterable[str]) -> float:
    """The number of combinations of these, which is infinite with a range among them."""
    return math.prod(math.inf if isinstance(space[k], Range) else len(space[k]) for k in names)


def holds(space: Space, values: Mapping[str, Any]) -> bool:
    return all(
        x.low <= values[name] <= x.high if isinstance(x, Range) else values[name] in x
        for name, x in space.items()
    )


def _range(name: str, entry: Any, limits: tuple[float, ...]) -> Range:
    if static_names([name]):
        raise UsageError(f"{name} is compiled into the program, so list its values: [a, b, c].")
    fields = {clean_name(str(key)): value for key, value in entry.items()}
    if not {"low", "high"} <= fields.keys() <= {"low", "high", "log"}:
        raise UsageError(f"The range of {name} takes low, high and log, not {', '.join(fields)}.")
    low, high = (convert(f"{name}'s {end}", fields[end], float, *limits) for end in ("low", "high"))
    log = convert(f"{name}'s log", fields.get("log", False), bool)
    if not low < high:
        raise UsageError(f"The range of {name} needs a low below its high, not {low} and {high}.")
    from_one = log and name == "gamma"
    if log and not (high < 1 if from_one else low > 0):
        edge = "below 1" if from_one else "above 0"
        raise UsageError(f"On a logarithmic scale, the range of {name} must stay {edge}.")
    return Range(low, high, log, from_one)


def _choices(name: str, entry: Any, limits: tuple[float, ...]) -> list[SettingValue]:
    if isinstance(entry, tuple):
        raise UsageError(
            f"The tuple for {name} could be a range or choices: "
            "give {'low': a, 'high': b} or the list [a, b]."
        )
    if isinstance(entry, str) or not isinstance(entry, Iterable):
        raise UsageError(
            f"{name} needs a list [a, b] or a range {{low: a, high: b}}, not {entry!r}."
        )
    values = [convert(name, value, SETTING_TYPES.get(name, float), *limits) for value in entry]
    if not values or len(set(values)) < len(values):
        raise UsageError(f"The list for {name} needs values, each once, not {values}.")
    return values

"""From a config that sweeps anything to runs that differ only in what is swept."""

import contextlib
import difflib
import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from cora_envs.errors import UsageError
from cora_envs.values import clean_name
from cora_jax.config.methods import declared_options, find_method
from cora_jax.config.plan import source_name
from cora_jax.config.request import FLAT_TYPES, SETTING_TYPES, SOURCES, AlgoSource, Config
from cora_jax.config.resolve import with_algo_options
from cora_jax.policies.sources import start_jax_for
from cora_jax.run.job import Checked, Job
from cora_jax.settings import TRACED
from cora_jax.store.studies import Point

T = TypeVar("T")

ENV_PREFIX = "env."
"""It marks a task's option whose name is also one of ours."""


class Combination(NamedTuple):
    point: Point
    """Its values of all that is swept and not traced, as JSON holds them."""
    config: Config


def combinations(config: Config) -> list[Combination]:
    """One for each run folder. A method's option holds only for the methods that declare it."""
    algos = list(config.sweep.get("algo", [config.algo]))
    declared = options_of_any(config, algos)
    sweep = {clean_name(k) if clean_name(k) in declared else k: x for k, x in config.sweep.items()}
    traced = {name: sweep[name] for name in sweep if name in (*TRACED, *declared)}
    others = {name: sweep[name] for name in sweep if name not in traced}
    if twice := [k for k in others if k not in FLAT_TYPES and ENV_PREFIX + k in others]:
        raise UsageError(f"The sweep names the task's option {twice[0]} twice.")
    for kind in others.keys() & SOURCES:
        names = [_shown(kind, each) for each in others[kind] if isinstance(each, str)]
        if len(set(names)) < len(names):
            raise UsageError(f"The sweep over {kind} needs values, each once, not {names}.")
    found = []
    for values in itertools.product(*others.values()):
        point = dict(zip(others, values, strict=True))
        own = for_method(replace(config, sweep=traced), point.get("algo", config.algo))
        shown = {name: _shown(name, value) for name, value in point.items()}
        found.append(Combination(shown, with_values(own, point)))
    return found


def checked_alike(
    jobs: Sequence[Job], points: Sequence[Point], free: Collection[str] = ()
) -> list[Checked]:
    """Check each job, with the same defaults as the others on its task but for the `free` ones.

    All train for the longest default. Their settings are those of the largest team, which has the
    least room, and then of the first method that reads them. A preset, a network and a replay
    buffer each bring settings of their own.
    """
    alone = [at_point(point, job.check) for job, point in zip(jobs, points, strict=True)]
    steps: dict[object, int] = {}
    values: dict[tuple[object, ...], dict[str, Any]] = {}
    kinds = [
        (each.plan.env, each.plan.preset, each.plan.network, find_method(job.config.algo).replay)
        for job, each in zip(jobs, alone, strict=True)
    ]
    by_size = sorted(zip(kinds, alone, strict=True), key=lambda pair: -pair[1].spec.num_agents)
    for kind, each in by_size:
        steps[kind[0]] = max(steps.get(kind[0], 0), each.plan.steps)
        read = {k: x for k, x in vars(each.plan.settings).items() if k not in each.unread}
        values[kind] = read | values.get(kind, {})
        values[kind]["share_parameters"] &= read["share_parameters"]  # Not every method can.
    for kind, each in by_size:  # So that the configs also agree on what none of them reads.
        values[kind] = vars(each.plan.settings) | values[kind]

    checked = []
    for job, point, kind, each in zip(jobs, points, kinds, alone, strict=True):
        own, common = each.plan.flat(), values[kind] | {"steps": steps[kind[0]]}
        shared = {k: x for k, x in common.items() if x != own[k] and k not in (*point, *free)}
        if shared:
            each = at_point(point, partial(job.check, shared))
            now = each.plan.flat()
            changed = [k for k in shared if now[k] != own[k] and k not in each.unread]
            if listed := "; ".join(f"{k} is {now[k]}, not {own[k]}" for k in changed):
                each.notes.append(f"To be like the other runs, {listed}.")
        checked.append(each)
    return checked


def at_point(point: Point, function: Callable[[], T]) -> T:
    """Says which point a refusal is of. A mistyped setting is refused as an option of the task."""
    try:
        return function()
    except UsageError as error:
        for name in point.keys() - FLAT_TYPES.keys():
            nearest = difflib.get_close_matches(name.lower(), FLAT_TYPES, n=1, cutoff=0.75)
            if nearest and repr(name) in str(error):
                message = f"Unknown name to sweep {name!r}. Did you mean {nearest[0]}? {error}"
                raise UsageError(message) from error
        raise UsageError(f"With {point_text(point)}: {error}" if point else str(error)) from error


def options_of_any(config: Config, algos: Collection[AlgoSource]) -> set[str]:
    """The options that the methods declare. It refuses one of the config's that none does."""
    start_jax_for(algos)
    declared = {name for algo in algos for name in declared_options(algo)}
    if unknown := [name for name in config.algo_options if name not in declared]:
        if len(algos) == 1:
            with_algo_options(config, *algos)  # It knows the nearest names.
        raise UsageError(f"None of the methods declares the option {unknown[0]!r}.")
    return declared


def for_method(config: Config, algo: AlgoSource) -> Config:
    """The config with this method, and with just the options that it declares."""
    own = declared_options(algo)
    options = {name: value for name, value in config.algo_options.items() if name in own}
    sweep = {name: values for name, values in config.sweep.items() if name in (*TRACED, *own)}
    return with_algo_options(replace(config, algo=algo, algo_options=options, sweep=sweep), algo)


def with_values(config: Config, values: Mapping[str, Any]) -> Config:
    """A name that is neither ours nor among `algo_options` is an option of the task."""
    changes: dict[str, Any] = {
        "settings": config.overrides(),
        "algo_options": dict(config.algo_options),
        "env_options": dict(config.env_options),
    }
    for name, value in values.items():
        if name in SETTING_TYPES:
            changes["settings"][name] = value
        elif name in FLAT_TYPES:
            changes[name] = value
        elif name in config.algo_options:
            changes["algo_options"][name] = value
        else:
            changes["env_options"][name.removeprefix(ENV_PREFIX)] = value
    return replace(config, **changes)


def given_to(
    names: Mapping[str, Any], given: Mapping[str, Any], varied: Collection[str]
) -> dict[str, Any]:
    """Which of the `given` env, algo and network go to a run that has stored its own as `names`.

    One of a kind that is `varied` between the runs goes only to those of its name.
    """
    return {
        kind: None if x is None or (kind in varied and source_name(kind, x) != names[kind]) else x
        for kind, x in given.items()
    }


def point_text(point: Mapping[str, object], separator: str = " ") -> str:
    return separator.join(f"{name}={value}" for name, value in point.items())


def _shown(name: str, value: Any) -> bool | int | float | str | None:
    if name in SOURCES:
        return source_name(name, value)
    if name not in FLAT_TYPES:  # A task's options are text.
        for kind in (int, float):
            with contextlib.suppress(ValueError, OverflowError):
                if math.isfinite(number := kind(value)):
                    return number
    return value

"""A config with every default filled in, and what follows from it."""

import itertools
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from cora_envs.errors import UsageError
from cora_envs.imports import name_of
from cora_envs.registry import canonical_name, canonical_options
from cora_jax.config.request import Config, EnvSource, NetworkSource, algo_name, require_name
from cora_jax.settings import DEFAULTS, Hyper, Settings

LOG_POINTS = 100
MAX_LOG_ROWS = 1_000_000
MAX_EVAL_ENVS = 128


class Member(NamedTuple):
    """One of the learners that train side by side: a seed at a point of the sweep."""

    seed: int
    point: dict[str, float]
    hyper: Hyper

    @property
    def name(self) -> str:
        return " ".join([f"seed {self.seed}", *(f"{k}={v:.15g}" for k, v in self.point.items())])


@dataclass(frozen=True, kw_only=True)
class Plan(Config):
    """A config in which `env`, `algo` and `network` are names, and every setting is present."""

    steps: int = 1
    settings: Settings = field(default_factory=Settings)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "settings", Settings(**DEFAULTS | self.overrides()))
        for key, interval in (("log_every", self.log_updates), ("eval_every", self.eval_updates)):
            rows = interval and len(self.members) * ceil_div(self.updates, interval)
            if rows > MAX_LOG_ROWS:
                raise UsageError(
                    f"The run would log {rows:,} rows, over the limit of {MAX_LOG_ROWS:,}: "
                    f"raise {key} or lower steps."
                )

    @cached_property
    def members(self) -> list[Member]:
        """Every seed at every point of the sweep."""
        members = []
        for values in itertools.product(*self.sweep.values()):
            point: dict[str, Any] = dict(zip(self.sweep, values, strict=True))
            hyper = self.hyper_at(point)
            members += [Member(self.seed + i, point, hyper) for i in range(self.seeds)]
        return members

    def hyper_at(self, point: Mapping[str, Any]) -> Hyper:
        """The traced settings and the method's options, with the values of `point` in place."""
        if static := [name for name in point if not self.is_traced(name)]:
            raise UsageError(f"One run folder cannot hold a sweep over {' or '.join(static)}.")
        options = {name: point.get(name, value) for name, value in self.algo_options.items()}
        settings = {name: value for name, value in point.items() if name not in options}
        return replace(self.settings, **settings).hyper._replace(options=options)

    @property
    def update_steps(self) -> int:
        """Environment steps in one update of one member."""
        return self.settings.num_envs * self.settings.rollout_steps

    @property
    def updates(self) -> int:
        return ceil_div(self.steps, self.update_steps)

    @property
    def env_steps(self) -> int:
        """`steps`, rounded up to whole updates."""
        return self.updates * self.update_steps

    @property
    def log_updates(self) -> int:
        """Updates between log points."""
        if self.log_every is None:
            return ceil_div(self.updates, LOG_POINTS)
        return ceil_div(self.log_every, self.update_steps)

    @property
    def eval_updates(self) -> int:
        """Updates between periodic evaluations; 0 for none."""
        return ceil_div(self.eval_every or 0, self.update_steps)

    @property
    def eval_width(self) -> int:
        """The most environments that evaluate a member. A periodic evaluation plays each once."""
        if self.eval_envs:
            return self.eval_envs
        episodes = self.eval_episodes or 1
        return min(max(ceil_div(episodes, 4), 8), episodes, MAX_EVAL_ENVS)

    def changed(self, **changes: object) -> Self:
        """With those of the changes that are not None."""
        given: dict[str, Any] = {k: value for k, value in changes.items() if value is not None}
        return replace(self, **given)


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def env_name(env: EnvSource) -> str:
    """A task's canonical name; `<Class>` stands for an object that only Python can supply."""
    if not isinstance(env, str):
        return f"<{name_of(env)}>"
    require_name("env", env)
    return canonical_name(env)


def network_name(network: NetworkSource) -> str | None:
    """A network's name as it is stored; `<Class>` stands for an object."""
    if network is None:
        return None
    if isinstance(network, Mapping):
        roles = sorted(f"{role}={name_of(each)}" for role, each in network.items())
        return f"<{' '.join(roles)}>"
    if not isinstance(network, str):
        return f"<{name_of(network)}>"
    require_name("network", network)
    if ":" not in network:
        raise UsageError(f"A network is named as package.module:name, not as {network!r}.")
    return network


def source_name(kind: str, source: object) -> str | None:
    """The stored name of one of the `SOURCES`."""
    return {"env": env_name, "algo": algo_name, "network": network_name}[kind](source)


def in_one_spelling(flat: Mapping[str, Any]) -> dict[str, Any]:
    """A plan's keys and values, for comparing: what can be typed in several ways has only one."""
    return {
        **flat,
        "env_options": canonical_options(flat["env"], flat["env_options"]),
        "init_from": flat["init_from"] and os.path.normpath(flat["init_from"]),
    }

"""What the PettingZoo and Gymnasium bridges share: both go through the parallel API.

This module looks through an environment's wrappers, and builds it so that its episodes last as long
as was asked.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

from cora_envs.errors import UsageError
from cora_envs.reading.probe import declared_limit

ForeignEnv: TypeAlias = Any
"""An environment of PettingZoo or Gymnasium, or of the user's own with one of their APIs."""

LIMIT_NAMES = (
    *("max_cycles", "_max_episode_steps", "max_episode_steps", "max_steps", "episode_limit"),
)
_MOST_WRAPPERS = 64


def layers_of(env: ForeignEnv) -> list[ForeignEnv]:
    """`env.unwrapped`, and then `env` and what it wraps in turn, from the outside in."""
    layers = [env]
    while len(layers) < _MOST_WRAPPERS:
        attributes = getattr(layers[-1], "__dict__", {})
        inner = next((attributes[x] for x in ("env", "aec_env", "_env") if x in attributes), None)
        if inner is None:
            break
        layers.append(inner)
    return [getattr(env, "unwrapped", env), *layers]


def method_of(env: ForeignEnv, name: str) -> Callable | None:
    """The outermost layer's. Gymnasium's wrappers do not pass attributes on."""
    inner, *layers = layers_of(env)
    return next(filter(callable, (getattr(x, name, None) for x in (*layers, inner))), None)


def longer_arguments(env: ForeignEnv, max_steps: int | None) -> dict[str, int]:
    """The arguments of its constructor that end episodes before `max_steps`, raised to that."""
    if not max_steps:
        return {}
    inner = layers_of(env)[0]
    parameters = inspect.signature(type(inner).__init__).parameters
    limits = {name: declared_limit([inner], (name, f"_{name}")) for name in LIMIT_NAMES}
    return {
        name: max_steps
        for name, limit in limits.items()
        if name in parameters and limit is not None and limit < max_steps
    }


def lengthened(build: Callable[..., ForeignEnv], max_steps: int | None) -> ForeignEnv:
    """`build()`, or `build(max_cycles=max_steps)` or the like if its episodes are too short.

    Where that cannot be done, the probe gives a warning.
    """
    env = build()
    if not (arguments := longer_arguments(env, max_steps)):
        return env
    if hasattr(env, "close"):
        env.close()
    try:
        return build(**arguments)
    except UsageError:  # A factory that does not pass the argument on.
        return build()

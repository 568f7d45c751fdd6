"""A user's own environment, with a spec that says what its methods really offer and return."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from cora_envs.errors import UsageError
from cora_envs.protocol import (
    Env,
    EnvSpec,
    EnvState,
    Observation,
    Outcome,
    TeamReward,
    team_reward_of,
)
from cora_envs.spaces import Shape
from cora_envs.spaces.images import is_grid, storage_of

if TYPE_CHECKING:
    from jax import Array


class WithSpec:
    """The same environment, states and attributes under another spec. Its images become flat."""

    def __init__(self, env: Env, spec: EnvSpec) -> None:
        self.__wrapped__, self.spec = env, spec
        if "reading" in getattr(env, "__dict__", ()):
            self.reading = vars(env)["reading"]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Copying and pickling ask before `__wrapped__` is set.
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)

    def stands_for(self) -> Env:
        return self.__wrapped__

    def reset(self, key: Array) -> EnvState:
        return self.__wrapped__.reset(key)

    def step(self, key: Array, state: EnvState, actions: Array) -> tuple[EnvState, Outcome]:
        return self.__wrapped__.step(key, state, actions)

    def step_agents(
        self, key: Array, state: EnvState, actions: Array
    ) -> tuple[EnvState, Outcome, Array]:
        return self.__wrapped__.step_agents(key, state, actions)  # type: ignore[attr-defined]

    def observe(self, state: EnvState) -> Observation:
        obs = self.__wrapped__.observe(state)
        agents = obs.agents.reshape(self.spec.num_agents, -1)
        return obs._replace(agents=agents, state=obs.state.reshape(-1))


class WithVectorReward(WithSpec):
    """For an environment whose `step` gives an `Outcome.reward` of shape [agent]."""

    def __init__(self, env: Env, spec: EnvSpec) -> None:
        self._rule: TeamReward = spec.agent_rewards or "mean"
        super().__init__(env, replace(spec, agent_rewards=self._rule))

    def step(self, key: Array, state: EnvState, actions: Array) -> tuple[EnvState, Outcome]:
        return self.step_agents(key, state, actions)[:2]

    def step_agents(
        self, key: Array, state: EnvState, actions: Array
    ) -> tuple[EnvState, Outcome, Array]:
        state, outcome = self.__wrapped__.step(key, state, actions)
        rewards = outcome.reward
        return state, outcome._replace(reward=team_reward_of(rewards, self._rule)), rewards


def with_flat_sizes(spec: EnvSpec) -> EnvSpec:
    """Move the shapes that stand in `obs_sizes` and `state_size` to their own fields."""
    if any(isinstance(size, Sequence) for size in spec.obs_sizes):
        shapes = {_shape_of(size) for size in spec.obs_sizes}
        if len(shapes) > 1 and max(map(len, shapes)) > 1:
            raise UsageError(
                f"spec.obs_sizes has the different shapes {sorted(shapes)}. Pad the images to one "
                "shape, or flatten them"
            )
        sizes = tuple(math.prod(_shape_of(size)) for size in spec.obs_sizes)
        spec = replace(spec, obs_sizes=sizes, obs_shape=_unless_vector(shapes.pop()))
    if isinstance(spec.state_size, Sequence):
        shape = _shape_of(spec.state_size)
        spec = replace(spec, state_size=math.prod(shape), state_shape=_unless_vector(shape))
    return spec


def as_observed(spec: EnvSpec, obs: Observation) -> EnvSpec:
    """The spec with the types that `observe` returns, and with its shapes where none is declared.

    A declared shape that does not fit the size is dropped: a wrapper that changes the observations
    often copies all but the sizes from the spec of what it wraps.
    """
    agents, state = (tuple(getattr(x, "shape", ())) for x in obs[:2])
    obs_shape = _first_to_fit(spec.obs_sizes, spec.obs_shape, agents[1:])
    state_shape = _first_to_fit([spec.state_size], spec.state_shape, state)
    if len(obs_shape) > 3:
        raise UsageError(f"an observation has the shape {obs_shape}, but an image has 2 or 3 axes")
    is_stacked = bool(obs_shape) and state_shape == (spec.num_agents, *obs_shape)
    if len(state_shape) > 3 and not is_stacked:
        state_shape = ()
    return replace(
        spec,
        obs_shape=obs_shape,
        state_shape=state_shape,
        obs_dtype=storage_of(obs.agents),
        state_dtype=storage_of(obs.state),
    )


def _shape_of(size: object) -> Shape:
    lengths: Sequence[Any] = size if isinstance(size, Sequence) else [size]
    if not all(hasattr(length, "__index__") and length > 0 for length in lengths):
        raise UsageError(f"spec has {size!r} where it needs a size or a shape")
    return tuple(map(int, lengths))


def _unless_vector(shape: Shape) -> Shape:
    return shape if len(shape) > 1 else ()


def _first_to_fit(sizes: Sequence[int], declared: Shape, returned: Shape) -> Shape:
    shapes = [_shape_of(declared), returned if is_grid(returned) or len(returned) > 3 else ()]
    return next((x for x in shapes if len(x) > 1 and {math.prod(x)} == set(sizes)), ())

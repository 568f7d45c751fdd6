"""Saying what is wrong with an environment in our protocol. JAX loads on first use."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast, get_args

import numpy as np

from cora_envs.entities import faults_of
from cora_envs.errors import UsageError, warn
from cora_envs.imports import name_of
from cora_envs.metrics import metric_columns
from cora_envs.protocol import (
    Env,
    EnvSpec,
    EnvState,
    HasAgentRewards,
    HasNeighbours,
    HasRewardShaping,
    HostEnv,
    Observation,
    Outcome,
    ReportsMetrics,
    TeamReward,
    offers,
    offers_beside,
)
from cora_envs.reading import is_adapted
from cora_envs.reading.own_env import WithSpec, WithVectorReward, as_observed, with_flat_sizes
from cora_envs.reading.survey import Survey


def checked_survey(env: Env | HostEnv, episodes: int, least_steps: int = 1) -> Survey:
    """Play random episodes, and raise the faults that they show as one error."""
    from cora_envs.reading.random_play import survey

    try:
        found = survey(env, episodes, least_steps)
    except Exception as error:
        if isinstance(env, HostEnv):
            raise
        raise _faulty(env, [f"it fails under jit, vmap and scan: {error}"]) from error
    if found.faults:
        raise _faulty(env, found.faults)
    return found


def check_shapes(candidate: object) -> Env:
    """The part of a check that only traces, and so is quick enough for every `make`.

    Returns the environment, wrapped if its spec must change to say what its methods offer.
    """
    import jax

    env, spec, key = cast(Env, candidate), _valid_spec(candidate), jax.random.PRNGKey(0)
    n = spec.num_agents
    actions = np.zeros((n, spec.action_size), np.float32) if spec.continuous else np.zeros(n, "i4")
    state = _traced(env, "reset", key)
    stepped = _traced(env, "step", key, state, actions)
    if not isinstance(stepped, tuple) or len(stepped) != 2:
        raise _faulty(env, ["step must return (state, Outcome)"])
    next_state, outcome = stepped
    is_vector = isinstance(outcome, Outcome) and _describe(outcome.reward) == f"float32[{n}]"
    outcome_types = (f"float32[{n}]" if is_vector else "float32[]", "bool[]", "bool[]", "bool[]")
    spec, faults, is_flat = _observed(env, spec, state)
    faults += _mismatches(outcome, Outcome, outcome_types)
    before, after = (jax.tree.map(_describe, each) for each in (state, next_state))
    if jax.tree.flatten(before) != jax.tree.flatten(after):
        faults.append(f"step changes the state's types or shapes from {before} to {after}")
    has_step_agents = not is_vector and offers_beside(env, HasAgentRewards, "step")
    if has_step_agents and spec.agent_rewards:
        stepped = _traced(env, "step_agents", key, state, actions)
        if not isinstance(stepped, tuple) or len(stepped) != 3:
            faults.append("step_agents must return (state, Outcome, rewards)")
        elif (found := _describe(stepped[2])) != f"float32[{n}]":
            faults.append(f"the rewards of step_agents are {found}, not float32[{n}]")
    if offers(env, HasRewardShaping):
        bonus = _describe(_traced(env, "training_bonus", state))
        if bonus not in ("NoneType", "float32[]", f"float32[{n}]"):
            faults.append(f"training_bonus gives {bonus}, not float32[] or float32[{n}]")
    if faults:
        raise _faulty(env, faults)
    metrics = _metric_names(env, state, actions)
    spec = replace(spec, neighbours=_neighbour_slots(env, state), metrics=metrics)
    return _completed(env, spec, is_vector, has_step_agents, is_flat)


def _valid_spec(candidate: object) -> EnvSpec:
    names = ("spec", "reset", "step", "observe")
    if missing := [name for name in names if not hasattr(candidate, name)]:
        raise _faulty(candidate, [f"it has no `{name}`" for name in missing])
    env = cast(Env, candidate)
    spec = env.spec
    if not isinstance(spec, EnvSpec):
        raise _faulty(env, [f"spec is a {type(spec).__name__}, not an EnvSpec"])
    for name in ("obs_sizes", "action_sizes"):
        if not isinstance(given := getattr(spec, name), Sequence | np.ndarray):
            raise _faulty(env, [f"spec.{name} is {given!r}, not a tuple with each agent's size"])
    try:
        spec = with_flat_sizes(spec)
    except UsageError as error:
        raise _faulty(env, [str(error)]) from None
    sizes = (*spec.obs_sizes, *spec.action_sizes, spec.state_size, spec.max_steps, spec.num_agents)
    if shapes := [size for size in sizes if not _is_whole(size)]:
        raise _faulty(env, [f"spec has {shapes[0]!r} where it needs a whole number"])
    if len(spec.action_sizes) != spec.num_agents or min(sizes) < 1:
        raise _faulty(env, ["spec needs positive sizes, and one of each for every agent"])
    if spec.agent_rewards not in (None, *get_args(TeamReward)):
        fault = f'spec.agent_rewards is {spec.agent_rewards!r}, not "mean", "sum" or None'
        raise _faulty(env, [fault])
    if spec.entities is not None and (faults := faults_of(spec)):
        raise _faulty(env, faults)
    return spec


def _observed(env: Env, spec: EnvSpec, state: EnvState) -> tuple[EnvSpec, list[str], bool]:
    """The spec with an observation's shapes and types, its faults, and whether it is flat."""
    if not isinstance(obs := _traced(env, "observe", state), Observation):
        return spec, _mismatches(obs, Observation, ()), True
    try:
        spec = as_observed(spec, obs)
    except UsageError as error:
        raise _faulty(env, [str(error)]) from None
    n, ranks = spec.num_agents, (getattr(obs.agents, "ndim", 2), getattr(obs.state, "ndim", 1))
    view = spec.obs_shape if spec.obs_shape and ranks[0] != 2 else [spec.obs_size]
    whole = spec.state_shape if spec.state_shape and ranks[1] != 1 else [spec.state_size]
    expected = (
        *(f"{spec.obs_dtype}[{n}, {_listed(view)}]", f"{spec.state_dtype}[{_listed(whole)}]"),
        *(f"bool[{n}, {spec.action_size}]", f"bool[{n}]"),
    )
    return spec, _mismatches(obs, Observation, expected), ranks == (2, 1)


def _is_whole(size: Any) -> bool:
    """Also as a float, or as an array without axes."""
    value = size.item() if getattr(size, "shape", None) == () else size
    return isinstance(value, numbers.Real) and float(value).is_integer()


def _neighbour_slots(env: Env, state: EnvState) -> int:
    spec = env.spec
    if not offers(env, HasNeighbours):
        return 0
    try:
        found = _traced(env, "neighbours", state)
        shape, slots = list(getattr(found, "shape", ())), spec.neighbours or "k"
        fits = len(shape) == 2 and shape[0] == spec.num_agents and slots in ("k", shape[1])
        if not fits or not np.issubdtype(found.dtype, np.signedinteger):
            wanted = f"int32[{spec.num_agents}, {slots}]"
            raise _faulty(env, [f"neighbours gives {_describe(found)}, not {wanted}"])
    except UsageError as error:
        if spec.neighbours:
            raise
        # It may be a helper of the environment's own that only shares the name.
        warn(f"The method `neighbours` of {name_of(env)} is not used:{str(error).split(':', 1)[1]}")
        return 0
    return shape[1]


def _metric_names(env: Env, state: EnvState, actions: np.ndarray) -> tuple[str, ...]:
    spec = env.spec
    if not offers(env, ReportsMetrics):
        if spec.metrics:
            warn(f"The spec of {name_of(env)} names metrics, but it has no method `step_metrics`.")
        return ()
    try:
        numbers = _traced(env, "step_metrics", state, actions, state)
    except UsageError as error:
        if offers(type(env), ReportsMetrics):
            raise
        # A wrapper may hand on every attribute of an environment whose state is not its own.
        warn(f"The metrics of {name_of(env)} are not recorded:{str(error).split(':', 1)[1]}")
        return ()
    if not isinstance(numbers, Mapping):
        raise _faulty(env, ["step_metrics must return a dictionary of numbers by name"])
    n, faults, columns = spec.num_agents, [], metric_columns(numbers)
    for name, value in numbers.items():
        if not (isinstance(name, str) and name and name.isprintable()):
            faults.append(f"the name of a metric must be one line of text, not {name!r}")
        elif getattr(value, "shape", None) not in ((), (n,)):
            faults.append(f"the metric {name} is {_describe(value)}, not of shape [] or [{n}]")
    faults += [f"two metrics share the column {x}" for x in set(columns) if columns.count(x) > 1]
    if faults:
        raise _faulty(env, faults)
    return tuple(sorted(numbers))


def _completed(
    env: Env, spec: EnvSpec, is_vector: bool, has_step_agents: bool, is_flat: bool
) -> Env:
    """A wrapper often copies the spec of what it wraps, but passes on only the required methods."""
    if is_vector:
        return WithVectorReward(env, spec)
    if spec.agent_rewards and not has_step_agents:
        warn(
            f"The `step` of {name_of(env)} gives one reward, and it has no `step_agents` of its "
            "own, so training sees only the team's reward."
        )
        spec = replace(spec, agent_rewards=None)
    elif env.spec.neighbours and not spec.neighbours:
        warn(f"The spec of {name_of(env)} counts neighbours, but it has no method `neighbours`.")
    return env if is_flat and spec == env.spec else WithSpec(env, spec)


def _traced(env: object, method: str, *args: object) -> Any:
    """The shapes and types of what a method returns."""
    import jax

    try:
        return jax.eval_shape(getattr(env, method), *args)
    except Exception as error:
        raise _faulty(env, [f"{method} fails under jit: {error}"]) from error


def _describe(array: Any) -> str:
    return f"{array.dtype}{list(array.shape)}" if hasattr(array, "dtype") else type(array).__name__


def _listed(lengths: Sequence[int]) -> str:
    return ", ".join(map(str, lengths))


def _mismatches(
    found: object, kind: type[Observation | Outcome], expected: tuple[str, ...]
) -> list[str]:
    if not isinstance(found, kind):
        return [f"it returns a {type(found).__name__} in place of an {kind.__name__}"]
    return [
        f"{kind.__name__}.{name} is {_describe(value)}, not {wanted}"
        for name, value, wanted in zip(kind._fields, found, expected, strict=True)
        if _describe(value) != wanted
    ]


def _faulty(env: object, faults: list[str]) -> UsageError:
    listed = "".join(f"\n- {fault}" for fault in faults)
    if is_adapted(env):  # The adapter is ours, so the protocol would mean nothing to its user.
        return UsageError(f"The environment cannot be trained:{listed}")
    return UsageError(f"{name_of(env)} does not follow the Env protocol:{listed}")

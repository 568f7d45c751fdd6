"""Saying what is wrong with an environment in our protocol. JAX loads on first use."""

import copy
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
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
from cora_envs.reading import is_adapted, probe, reading_of
from cora_envs.reading.options import AdapterOptions
from cora_envs.reading.own_env import WithSpec, WithVectorReward, as_observed, with_flat_sizes
from cora_envs.reading.survey import Survey

LEAST_STEPS = 200
"""Enough to time a quick environment, and to meet a rare fault."""
_ADVICE = {
    "terminated": "it is the whole episode's, and an agent that is out belongs in `alive`",
    "truncated": "it is the whole episode's",
}


def checked_survey(env: Env | HostEnv, episodes: int | None, least_steps: int = 1) -> Survey:
    """Play random episodes, and raise the faults that they show as one error."""
    found = _played(env, episodes, least_steps, math.inf)
    if faults := _faults(env, found) or list(reading_of(env).faults):
        raise _faulty(env, faults)
    return found


def require_no_fault(env: Env | HostEnv) -> None:
    """Refuse what `cora check` would. What the probe has played is not played again."""
    reading = reading_of(env)
    faults = list(reading.faults)
    if reading.in_our_protocol and not reading.was_played:
        faults = _faults(env, _played(env, None, LEAST_STEPS, probe.TRIAL_STEPS))
    if faults:
        raise _faulty(env, faults)


def read_own(candidate: object, options: AdapterOptions) -> Env:
    """An environment in our protocol. Only play can find its tables, or a layout that it has."""
    reading = options.reading
    env = check_shapes(candidate, reading.neighbours if reading else options.neighbour_slots)
    spec, stated = env.spec, reading_of(env)
    is_read = stated.was_played or stated.layout or not stated.in_our_protocol  # When it was made.
    if is_read and not options.entities:
        return env
    if reading is None:
        found, has_images = None, spec.obs_shape or spec.state_shape
        if not is_read and (has_images or probe.seeks_layout(spec, options.entities)):
            found = _played(env, None, LEAST_STEPS, probe.TRIAL_STEPS)
            found.faults = _faults(env, found)
        reading = probe.with_play(spec, replace(stated, layout=""), options.entities, found)
    grids = {x: getattr(reading, x) for x in ("obs_is_table", "state_is_table", "obs_marker")}
    entities = reading.entities if reading.layout else _declared(spec).entities
    spec = replace(spec, entities=entities, **grids)
    if spec == env.spec and not reading.was_played:
        return env
    read = copy.copy(env) if isinstance(env, WithSpec) else WithSpec(env, spec)
    read.spec, read.reading = spec, reading
    return read


def _declared(spec: EnvSpec) -> EnvSpec:
    """Without a layout that was read for another environment, or for another run."""
    return replace(spec, entities=None) if getattr(spec.entities, "is_read", False) else spec


def _played(env: Env | HostEnv, episodes: int | None, least: int, most: float) -> Survey:
    from cora_envs.reading.random_play import survey, usual_episodes

    try:
        return survey(env, episodes or usual_episodes(env), least, most)
    except Exception as error:
        if isinstance(env, HostEnv):
            raise
        raise _faulty(env, [f"it fails under jit, vmap and scan: {error}"]) from error


def _faults(env: Env | HostEnv, found: Survey) -> list[str]:
    """An adapter has judged the sides already. A spec that joins the rewards means one team."""
    own = vars(env)["__wrapped__"] if isinstance(env, WithSpec) else env
    if found.rewards_cancel and not (is_adapted(env) or own.spec.agent_rewards):
        return [
            f"it is not cooperative: {probe.CANCELLING}, and nothing plays the other side. To "
            "train them all on one reward regardless, set agent_rewards in its spec"
        ]
    return found.faults


def check_shapes(candidate: object, slots: int | None = None) -> Env:
    """The part of a check that only traces, and so is quick enough for every `make`.

    Returns the environment, wrapped if its spec must change to say what its methods offer.
    `slots` is the number of neighbours that a stored run had.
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
    shape: Any = getattr(getattr(outcome, "reward", None), "shape", None)
    is_vector = shape == (n,)
    # Whoever has a reward for each agent must not be told to give it up.
    rewards: dict[tuple, str] = {(): "float32[]", (n,): f"float32[{n}]"}
    outcome_types = (rewards.get(shape, " or ".join(rewards.values())), *["bool[]"] * 3)
    spec, faults, is_flat = _observed(env, spec, state)
    faults += _mismatches(outcome, Outcome, outcome_types)
    before, after = (jax.tree.map(_describe, each) for each in (state, next_state))
    widen = "; a type that holds both must come from reset, or values are rounded"
    if jax.tree.flatten(before) != jax.tree.flatten(after):
        faults.append(f"step changes the state's types or shapes from {before} to {after}" + widen)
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
    spec = replace(spec, neighbours=neighbour_slots(env, state, slots), metrics=metrics)
    return _completed(env, spec, is_vector, has_step_agents, is_flat)


def _valid_spec(candidate: object) -> EnvSpec:
    names = ("spec", "reset", "step", "observe")
    if missing := [name for name in names if not hasattr(candidate, name)]:
        raise _faulty(candidate, [f"it has no `{name}`" for name in missing])
    env = cast(Env, candidate)
    spec = env.spec
    if not isinstance(spec, EnvSpec):
        raise _faulty(env, [f"spec is a {type(spec).__name__}, not an EnvSpec"])
    if "reading" not in getattr(env, "__dict__", ()):
        spec = _declared(spec)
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


def neighbour_slots(env: Env, state: EnvState, stored: int | None = None) -> int:
    """How many the method `neighbours` needs, given the shapes of a state."""
    n, declared, fixed = env.spec.num_agents, env.spec.neighbours, []
    if stored == 0 or not offers(env, HasNeighbours):
        return 0

    def listed(state: EnvState) -> Any:
        import jax

        with jax.ensure_compile_time_eval():  # What does not depend on the state has values now.
            found = jax.numpy.asarray(env.neighbours(state))
        if not isinstance(found, jax.core.Tracer):
            fixed.append(np.asarray(found))
        return found

    try:
        found = _traced(env, "neighbours", state, function=listed)
    except UsageError as error:
        if declared:
            raise
        # It may be a helper of the environment's own that only shares the name.
        warn(f"The method `neighbours` of {name_of(env)} is not used:{str(error).split(':', 1)[1]}")
        return 0
    needed = found.shape[-1] if found.ndim else 0
    if found.shape == (n, n) and fixed and np.isin(fixed[0], (0, 1)).all():
        needed = max(declared, int(((fixed[0] != 0) & ~np.eye(n, dtype=bool)).sum(1).max()))
    is_list_of_flags = found.dtype == bool and found.shape != (n, n)
    if found.ndim != 2 or len(found) != n or is_list_of_flags or declared not in (0, needed):
        wanted = f"int32[{n}, {declared or 'k'}] or an adjacency matrix"
        advice = "rename the method if it means something else"
        raise _faulty(env, [f"neighbours gives {_describe(found)}, not {wanted} ({advice})"])
    return stored if stored and found.shape == (n, n) else needed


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
    elif env.spec.neighbours and not offers(env, HasNeighbours):
        warn(f"The spec of {name_of(env)} counts neighbours, but it has no method `neighbours`.")
    return env if is_flat and spec == env.spec else WithSpec(env, spec)


def _traced(env: object, method: str, *args: object, function: Callable | None = None) -> Any:
    """The shapes and types of what a method returns."""
    import jax

    try:
        return jax.eval_shape(function or getattr(env, method), *args)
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
        + (f" ({_ADVICE[name]})" if name in _ADVICE and getattr(value, "shape", None) else "")
        for name, value, wanted in zip(kind._fields, found, expected, strict=True)
        if _describe(value) != wanted
    ]


def _faulty(env: object, faults: list[str]) -> UsageError:
    listed = "".join(f"\n- {fault}" for fault in faults)
    if is_adapted(env):  # The adapter is ours, so the protocol would mean nothing to its user.
        return UsageError(f"The environment cannot be trained:{listed}")
    return UsageError(f"{name_of(env)} does not follow the Env protocol:{listed}")

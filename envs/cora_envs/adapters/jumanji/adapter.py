"""Any multi-agent Jumanji environment in our protocol."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jumanji import Environment, specs, wrappers

from cora_envs.adapters.jumanji.rules import GameObservation, rules_of
from cora_envs.batch import split_rewards
from cora_envs.errors import UsageError
from cora_envs.nearest import nearest
from cora_envs.protocol import EnvState, Observation, Outcome
from cora_envs.reading import Reading, probe
from cora_envs.reading.info import InfoReader
from cora_envs.reading.options import AdapterOptions
from cora_envs.spaces import Space
from cora_envs.spaces.images import observation_fields, storage_of
from cora_envs.values import require_between

NEIGHBOUR_SLOTS = 6


class State(NamedTuple):
    inner: EnvState
    obs: GameObservation
    """Kept, since Jumanji has no public way from a state to its observation."""
    steps: Array
    info_numbers: Array | None = None
    """float32 [metric, agent]: the last step's `extras`."""


class JumanjiEnv:
    """An episode that only the time limit ends is truncated, whatever discount Jumanji gives."""

    def __init__(
        self, env: Environment, options: AdapterOptions, say: Callable[[str], None]
    ) -> None:
        _refuse_wrappers(env)
        self.env, self._rules, self._space = env, rules_of(env), env.action_spec
        rules, agents, space = self._rules, self._rules.agents, self._space
        is_bounded = isinstance(space, specs.BoundedArray)
        if agents is None or not is_bounded or space.shape[:1] != (agents,):
            raise UsageError("It needs `num_agents` and an action for each. Is it for one agent?")
        _require_limit(rules.time_limit, options.max_steps)
        state, timestep = jax.eval_shape(env.reset, jax.random.PRNGKey(0))
        views = jax.eval_shape(rules.views, state, timestep.observation)
        whole = jax.eval_shape(rules.global_state, timestep.observation, views)
        each_view = dict.fromkeys(range(agents), Space("box", views.shape[1:]))
        continuous = bool(jnp.issubdtype(space.dtype, jnp.floating))
        self.spec = probe.draft_spec(
            options,
            **observation_fields(each_view, Space("box", whole.shape), say),
            action_sizes=_action_sizes(space, timestep.observation, continuous),
            continuous=continuous,
            has_wins=jax.eval_shape(rules.won, state) is not None,
        )
        self._infos = InfoReader(range(agents), say)
        names = tuple(f"agent {i}" for i in range(agents))
        draft = Reading(agents=names, team_reward=options.team_reward)
        self.reading = draft.stored_as(self.spec, storage_of(views), storage_of(whole))
        self.reading = options.reading or self._read(options, state, say)
        self.spec = self.reading.completed(self.spec)

    def _read(
        self, options: AdapterOptions, state: EnvState, say: Callable[[str], None]
    ) -> Reading:
        rules, agents = self._rules, self.spec.num_agents
        stepped = jax.eval_shape(self.env.step, state, self._space.generate_value())[1]
        own_rewards = stepped.reward.shape == (agents,) and not rules.repeats_reward
        declared = probe.Declared(rules.time_limit, limit_holds=True, agent_rewards=own_rewards)
        self._infos.note(stepped.extras)
        reading = probe.conclude(self.reading, options, declared, None, self._infos, say)
        has_positions = jax.eval_shape(rules.positions, state) is not None
        slots = _slots(options.neighbour_slots, agents, has_positions and own_rewards)
        return replace(reading, neighbours=slots)

    def reset(self, key: Array) -> State:
        inner, timestep = self.env.reset(key)
        state = State(inner, timestep.observation, jnp.int32(0), self._numbers({}))
        return jax.tree.map(_strongly_typed, state)

    def reset_is_costly(self) -> bool:
        """Generating a level costs as much as 3 to 13 steps."""
        return True

    def step(self, key: Array, state: State, actions: Array) -> tuple[State, Outcome]:
        return self.step_agents(key, state, actions)[:2]

    def step_agents(self, key: Array, state: State, actions: Array) -> tuple[State, Outcome, Array]:
        """The key is not used: a Jumanji state carries its own."""
        # Some games write to the state that they are given.
        inner, timestep = self.env.step(jax.tree.map(jnp.asarray, state.inner), self._own(actions))
        reached = State(
            inner, timestep.observation, state.steps + 1, self._numbers(timestep.extras)
        )
        reached = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), reached, state)

        paid = timestep.reward[0] if self._rules.repeats_reward else timestep.reward
        reward, rewards = split_rewards(paid, self.reading.team_reward, self.spec.num_agents)
        limit, won = self._rules.time_limit, self._rules.won(inner)
        at_limit = limit is not None and reached.steps >= limit
        ended = jnp.where(
            at_limit, self._rules.finished(inner, timestep), jnp.all(timestep.discount == 0)
        )
        terminated, truncated = timestep.last() & ended, timestep.last() & ~ended
        if won is None:
            won = self._infos.won(timestep.extras, self.reading.win_key, jnp)
        return reached, Outcome(reward, terminated, truncated, won), rewards

    def observe(self, state: State) -> Observation:
        spec, views = self.spec, self._rules.views(state.inner, state.obs)
        mask = jnp.arange(spec.action_size) < np.array(spec.action_sizes)[:, None]
        if hasattr(state.obs, "action_mask") and not spec.continuous:
            # An agent that is done may have no action left, and the game then ignores its choice.
            allowed = state.obs.action_mask.astype(bool)
            mask = allowed.at[:, 0].max(~allowed.any(1))
        return Observation(
            views.reshape(spec.num_agents, -1).astype(spec.obs_dtype),
            self._rules.global_state(state.obs, views).ravel().astype(spec.state_dtype),
            mask,
            jnp.ones(spec.num_agents, bool),
        )

    def neighbours(self, state: State) -> Array:
        """int32 [agent, k]: the nearest agents."""
        positions = cast(Array, self._rules.positions(state.inner))
        return nearest(positions, self.spec.neighbours, self._rules.period)

    def step_metrics(self, state: State, actions: Array, next_state: State) -> dict[str, Array]:
        numbers = next_state.info_numbers
        return {} if numbers is None else dict(zip(self.spec.metrics, numbers, strict=True))

    def _numbers(self, extras: object) -> Array | None:
        return self._infos.table(extras, self.spec.metrics, jnp) if self.spec.metrics else None

    def _own(self, actions: Array) -> Array:
        """Our actions in the environment's shape, range and type."""
        space = self._space
        if self.spec.continuous:
            shares = (actions.reshape(space.shape) + 1) / 2
            actions = space.minimum + shares * (space.maximum - space.minimum)
        else:
            actions = space.minimum + actions
        return actions.astype(space.dtype)


def _refuse_wrappers(env: Environment) -> None:
    while isinstance(env, wrappers.Wrapper):
        if isinstance(
            env, wrappers.AutoResetWrapper | wrappers.VmapWrapper | wrappers.VmapAutoResetWrapper
        ):
            raise UsageError(f"Pass it without {type(env).__name__}: we batch and reset it here.")
        env = env._env


def _action_sizes(
    space: specs.BoundedArray, obs: GameObservation, continuous: bool
) -> tuple[int, ...]:
    agents, *shape = space.shape
    if continuous:
        return (math.prod(shape),) * agents
    if shape:
        raise UsageError(
            f"Each agent must make one choice, but the actions have shape {space.shape}."
        )
    if hasattr(obs, "action_mask"):  # MultiCVRP's spec allows one action more than it has.
        return (obs.action_mask.shape[1],) * agents
    return tuple(np.broadcast_to(space.maximum - space.minimum + 1, agents).tolist())


def _require_limit(time_limit: int | None, max_steps: int | None) -> None:
    if time_limit is None and max_steps is None:
        raise UsageError("It has no `time_limit`. Set the option max_steps.")
    if time_limit and max_steps and max_steps > time_limit:
        raise UsageError(f"max_steps={max_steps} is beyond its own time_limit of {time_limit}.")


def _slots(asked: int | None, agents: int, possible: bool) -> int:
    if asked is None:
        return min(NEIGHBOUR_SLOTS, agents - 1) if possible else 0
    if asked and not possible:
        raise UsageError("neighbour_slots needs agents with positions and rewards of their own.")
    require_between("neighbour_slots", asked, 0, agents - 1)
    return asked


def _strongly_typed(x: Array | float) -> Array:
    """A weak type would change in the first step, which `scan` refuses."""
    array = jnp.asarray(x)
    return array.astype(array.dtype) if array.weak_type else array

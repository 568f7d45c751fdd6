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
from jumanji.types import TimeStep

from cora_envs.adapters.in_jax import StateTypes, ends_without_limit, played_for_probe
from cora_envs.adapters.jumanji.rules import GameObservation, Rules, entry, rules_of
from cora_envs.batch import split_rewards
from cora_envs.errors import UsageError
from cora_envs.neighbours import nearest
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
    is_out: Array | None = None
    """bool [agent]: whose discount was 0 in an episode that goes on. Not for the games we know."""
    win_reports: Array | None = None
    """float32 [agent]: what each last reported under the win's key while it was in, or NaN."""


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
        if (options.max_steps or 0) > (rules.time_limit or math.inf):
            raise UsageError(
                f"max_steps={options.max_steps} is beyond its own time_limit of {rules.time_limit}."
            )
        self._types, self._is_final = StateTypes(), None
        state, obs, stepped = self._trace_first_step()
        self._agents_leave = stepped.discount.shape == (agents,) and type(rules) is Rules
        views = jax.eval_shape(rules.views, state, obs)
        whole = jax.eval_shape(rules.global_state, obs, views)
        each_view = dict.fromkeys(range(agents), Space("box", views.shape[1:]))
        continuous = bool(jnp.issubdtype(space.dtype, jnp.floating))
        self.spec = probe.draft_spec(
            options,
            **observation_fields(each_view, Space("box", whole.shape), say),
            action_sizes=_action_sizes(space, obs, continuous),
            continuous=continuous,
            has_wins=jax.eval_shape(rules.won, state) is not None,
        )
        self._infos = InfoReader(range(agents), say)
        names = tuple(f"agent {i}" for i in range(agents))
        draft = Reading(agents=names, team_reward=options.draft_rule)
        self.reading = draft.stored_as(self.spec, storage_of(views), storage_of(whole))
        self.reading = options.reading or self._read(options, state, stepped, say)
        self.spec = self.reading.completed(self.spec)
        if self.reading.neighbours:
            self.neighbours = self._nearest
        if self.reading.own_limit and type(rules) is Rules:
            actions = space.generate_value()
            self._is_final = ends_without_limit(env, ["time_limit"], _ends, state, actions)

    def _trace_first_step(self) -> tuple[EnvState, GameObservation, TimeStep]:
        """The shapes of a state, of its observation, and of the time step that follows."""

        def first_step(key: Array) -> tuple[tuple, tuple, TimeStep]:
            inner, timestep = self.env.reset(key)
            before = self._types.cast((inner, timestep.observation))
            inner, timestep = self.env.step(_copied(before[0]), self._space.generate_value())
            return before, (inner, timestep.observation), timestep

        while True:
            before, after, stepped = jax.eval_shape(lambda x: first_step(x), jax.random.PRNGKey(0))
            # Those that we know lose nothing in the types that their `reset` gives.
            if not self._types.widen(before, before if self._rules.is_known else after):
                return *before, stepped

    def _read(
        self,
        options: AdapterOptions,
        state: EnvState,
        stepped: TimeStep,
        say: Callable[[str], None],
    ) -> Reading:
        rules, agents = self._rules, self.spec.num_agents
        has_many = stepped.reward.size == agents and not rules.repeats_reward
        can_differ = None if has_many and not rules.is_known else has_many
        declared = probe.Declared(rules.time_limit, rules.is_known, agent_rewards=can_differ)
        is_played = not rules.is_known or probe.seeks_layout(self.spec, options.entities)
        found = played_for_probe(self, self.reading, declared) if is_played else None
        self._infos.note(stepped.extras)
        reading = probe.conclude(
            self.spec, self.reading, options, declared, found, self._infos, say
        )
        has_positions = jax.eval_shape(rules.positions, state) is not None
        slots = _slots(options.neighbour_slots, agents, has_positions and has_many)
        return replace(reading, neighbours=slots)

    def reset(self, key: Array) -> State:
        inner, timestep = self.env.reset(key)
        inner, obs = self._types.cast((inner, timestep.observation))
        agents = self.spec.num_agents
        is_out = jnp.zeros(agents, bool) if self._agents_leave else None
        reports = jnp.full(agents, jnp.nan, jnp.float32) if self.reading.win_key else None
        return State(inner, obs, jnp.int32(0), self._numbers({}), is_out, reports)

    def reset_is_costly(self) -> bool:
        """Generating a level costs as much as 3 to 13 steps."""
        return True

    def step(self, key: Array, state: State, actions: Array) -> tuple[State, Outcome]:
        return self.step_agents(key, state, actions)[:2]

    def step_agents(self, key: Array, state: State, actions: Array) -> tuple[State, Outcome, Array]:
        """The key is not used: a Jumanji state carries its own."""
        actions = self._own(actions)
        inner, timestep = self.env.step(_copied(state.inner), actions)
        inner, obs = self._types.cast((inner, timestep.observation))
        extras, last, win_key = timestep.extras, timestep.last(), self.reading.win_key
        is_out = (timestep.discount == 0) & ~last if self._agents_leave else None
        reports = state.win_reports
        if win_key:
            reports = self._infos.kept_reports(extras, win_key, self._alive(state), reports, jnp)
        reached = State(inner, obs, state.steps + 1, self._numbers(extras), is_out, reports)

        paid = timestep.reward[0] if self._rules.repeats_reward else timestep.reward
        reward, rewards = split_rewards(paid, self.reading.team_reward, self.spec.num_agents)
        ended = jnp.all(timestep.discount == 0)
        if limit := self.reading.own_limit:
            if self._is_final:
                is_final = self._is_final(state.inner, actions)
            else:
                is_final = self._rules.finished(inner, timestep)
            ended = jnp.where(reached.steps >= limit, is_final, ended)
        won = self._rules.won(inner)
        if won is None or win_key:
            won = self._infos.won(extras, win_key, jnp, reports)
        return reached, Outcome(reward, last & ended, last & ~ended, last & won), rewards

    def observe(self, state: State) -> Observation:
        spec, views = self.spec, self._rules.views(state.inner, state.obs)
        mask = jnp.arange(spec.action_size) < np.array(spec.action_sizes)[:, None]
        if (own := entry(state.obs, "action_mask")) is not None and not spec.continuous:
            # An agent that is done may have no action left, and the game then ignores its choice.
            allowed = own.astype(bool)
            mask = allowed.at[:, 0].max(~allowed.any(1))
        return Observation(
            views.reshape(spec.num_agents, -1).astype(spec.obs_dtype),
            self._rules.global_state(state.obs, views).ravel().astype(spec.state_dtype),
            mask,
            self._alive(state),
        )

    def _alive(self, state: State) -> Array:
        """A step whose discounts are all 0 leaves everyone in, if the episode goes on."""
        if state.is_out is None:
            return jnp.ones(self.spec.num_agents, bool)
        return ~state.is_out | state.is_out.all()

    def _nearest(self, state: State) -> Array:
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
        if not np.isfinite([np.min(space.minimum), np.max(space.maximum)]).all():
            raise UsageError("The policy needs finite bounds on the actions. Bound the spec.")
        return (math.prod(shape),) * agents
    if shape:
        raise UsageError(
            f"Each agent must make one choice, but the actions have shape {space.shape}."
        )
    if (mask := entry(obs, "action_mask")) is not None:  # MultiCVRP's spec has an action too many.
        if mask.shape[:-1] != (agents,):
            raise UsageError(f"Its action_mask is {mask.shape}, and needs a row for each agent.")
        return (mask.shape[1],) * agents
    return tuple(np.broadcast_to(space.maximum - space.minimum + 1, agents).tolist())


def _ends(env: Environment, state: EnvState, actions: Array) -> Array:
    timestep = env.step(_copied(state), actions)[1]
    return timestep.last() & jnp.all(timestep.discount == 0)


def _copied(state: EnvState) -> EnvState:
    """Some games write to the state that they are given."""
    return jax.tree.map(jnp.asarray, state)


def _slots(asked: int | None, agents: int, possible: bool) -> int:
    if asked is None:
        return min(NEIGHBOUR_SLOTS, agents - 1) if possible else 0
    if asked and not possible:
        raise UsageError("neighbour_slots needs agents with positions and rewards of their own.")
    require_between("neighbour_slots", asked, 0, agents - 1)
    return asked

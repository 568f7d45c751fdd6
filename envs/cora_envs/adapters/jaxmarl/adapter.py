"""Any cooperative environment with JaxMARL's API, in our protocol."""

import contextlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.adapters.in_jax import StateTypes, ends_without_limit, played_for_probe
from cora_envs.adapters.jaxmarl.rules import (
    LIMIT_NAMES,
    MultiAgentEnv,
    Transition,
    is_jaxmarls,
    rules_of,
)
from cora_envs.batch import split_rewards
from cora_envs.errors import warn
from cora_envs.protocol import EnvState, HasNeighbours, Observation, Outcome, offers
from cora_envs.reading import Reading, probe
from cora_envs.reading.checking import neighbour_slots
from cora_envs.reading.info import InfoReader
from cora_envs.reading.options import AdapterOptions
from cora_envs.reading.random_play import random_actions
from cora_envs.spaces import ForeignSpace, Nested, Space, mask_in, nested
from cora_envs.spaces.actions import action_fields, read_actions
from cora_envs.spaces.images import observation_fields, storage_of


class JaxMarlState(NamedTuple):
    """Checkpoints hold its arrays under these names."""

    inner: EnvState
    seen: Observation
    """The current observation, kept because JaxMARL cannot always derive it from a state."""
    steps: Array
    options: list[Array | None] | None = None
    """For each agent, the mask of the choices that are made by their scores."""
    bonus: Array | None = None
    """The last step's shaping: float32 [agent] where rewards are per agent, and else []."""
    info_numbers: Array | None = None
    """float32 [metric, agent]: those of the last step."""
    win_reports: Array | None = None
    """float32 [agent]: what each last reported under the win's key while it was alive, or NaN."""


class _FirstStep(NamedTuple):
    """The shapes and types of a step."""

    transition: Transition
    obs: Nested
    info: Nested


class JaxMarlEnv:
    """An episode that only the environment's step limit ends is truncated, not terminated."""

    def __init__(
        self, env: MultiAgentEnv, options: AdapterOptions, say: Callable[[str], None] = warn
    ) -> None:
        self.env = env
        self._rules = rules = rules_of(env, options.one_team)
        self._team = team = rules.team or list(env.agents)
        probe.require_one_side(rules.sides, options, say)
        if options.max_steps == rules.limit:  # As the environment counts, which may overrun it.
            options = replace(options, max_steps=None)
        spaces = {agent: _action_space(env, agent) for agent in env.agents}
        decoders = read_actions(spaces, options.action_scale, say)
        self._decoders = dict(zip(env.agents, decoders, strict=True))
        obs = jax.eval_shape(rules.env.reset, jax.random.PRNGKey(0))[0]
        views = {agent: _space_of(obs[agent]) for agent in team}
        state = _space_of(obs["world_state"]) if "world_state" in obs else None
        self.spec = probe.draft_spec(
            options,
            has_wins=rules.is_won is not None,
            **observation_fields(views, state, say),
            **action_fields([self._decoders[agent] for agent in team]),
        )
        self.reading = Reading(
            agents=tuple(map(str, team)),
            observations=tuple(views.values()),
            actions=tuple(self._decoders[agent].space for agent in team),
            team_reward=options.draft_rule,
            state="world_state" if state else "all observations, joined",
        )

        # Tracing and playing the environment fill these in.
        self._infos, self._shaping = InfoReader(team, say), 0.0
        self._types = StateTypes()
        first, is_one_reward = self._trace_first_step()
        if isinstance(first.info, dict) and "shaped_reward" in first.info:
            self._shaping = options.shaped_reward
        elif options.shaped_reward not in (0, 1):
            say("shaped_reward has no effect, because its info has no such entry.")
        if offers(env, HasNeighbours):
            self._find_neighbours(options)
        self.reading = options.reading or self._read(options, obs, first, is_one_reward, say)
        self.spec = self.reading.completed(self.spec)
        if self.reading.own_limit and not rules.is_final:
            is_final = ends_without_limit(rules.env, LIMIT_NAMES, _ends, first.transition)
            self._rules = replace(rules, is_final=is_final)

    def reset(self, key: Array) -> JaxMarlState:
        with jax.default_matmul_precision("highest"):  # A GPU's TF32 would change the physics.
            obs, inner = self._rules.env.reset(key)
        inner, agents = self._types.cast(inner), self.spec.num_agents
        observation, options = self._observation(obs, inner, jnp.ones(agents, bool))
        bonus = jnp.zeros(agents if self.spec.agent_rewards else (), jnp.float32)
        numbers = self._infos.table({}, self.spec.metrics, jnp) if self.spec.metrics else None
        reports = jnp.full(agents, jnp.nan, jnp.float32) if self.reading.win_key else None
        shaped = bonus if self._shaping else None
        return JaxMarlState(inner, observation, jnp.int32(0), options, shaped, numbers, reports)

    def step(self, key: Array, state: JaxMarlState, actions: Array) -> tuple[JaxMarlState, Outcome]:
        return self.step_agents(key, state, actions)[:2]

    def step_agents(
        self, key: Array, state: JaxMarlState, actions: Array
    ) -> tuple[JaxMarlState, Outcome, Array]:
        rules, named = self._rules, self._named(actions, state.options)
        if not rules.step_draws:  # All copies then share the draws, which cost more than physics.
            key = jax.random.PRNGKey(0)
        with jax.default_matmul_precision("highest"):
            obs, inner, rewards, dones, info = rules.env.step_env(key, state.inner, named)
            inner = self._types.cast(inner)
            steps, over = state.steps + 1, _flag(dones["__all__"])
            terminated = over
            if self.reading.own_limit and rules.is_final:
                is_final = rules.is_final(Transition(key, state.inner, named, inner))
                terminated &= (steps < self.reading.own_limit) | _flag(is_final)
        done = over | (steps >= self.spec.max_steps)
        gone = jnp.stack([_flag(dones.get(agent, over)) for agent in self._team])
        observation, options = self._observation(obs, inner, ~gone | done)
        bonus = None
        if self._shaping:
            team_bonus, agent_bonus = self._team_and_agents(info["shaped_reward"])
            bonus = self._shaping * (agent_bonus if self.spec.agent_rewards else team_bonus)
        reward, agent_rewards = self._team_and_agents(rewards)
        win_key, reports = self.reading.win_key, state.win_reports
        if win_key:
            reports = self._infos.kept_reports(info, win_key, state.seen.alive, reports, jnp)
        won = done & self._infos.won(info, win_key, jnp, reports)
        if rules.is_won and not self.reading.win_key:
            won = done & rules.is_won(inner)
        numbers = self._infos.table(info, self.spec.metrics, jnp) if self.spec.metrics else None
        reached = JaxMarlState(inner, observation, steps, options, bonus, numbers, reports)
        return reached, Outcome(reward, terminated, done & ~terminated, won), agent_rewards

    def observe(self, state: JaxMarlState) -> Observation:
        seen, spec = state.seen, self.spec
        agents, whole = seen.agents.astype(spec.obs_dtype), seen.state.astype(spec.state_dtype)
        return seen._replace(agents=agents, state=whole)

    def training_bonus(self, state: JaxMarlState) -> Array | None:
        return state.bonus

    def step_metrics(
        self, state: JaxMarlState, actions: Array, next_state: JaxMarlState
    ) -> dict[str, Array]:
        numbers = next_state.info_numbers
        return {} if numbers is None else dict(zip(self.spec.metrics, numbers, strict=True))

    def _find_neighbours(self, options: AdapterOptions) -> None:
        """The adapter has the method `neighbours` only if the environment's own can be used."""
        self.neighbours = self._neighbours
        stored = options.reading.neighbours if options.reading else options.neighbour_slots
        slots = neighbour_slots(self, jax.eval_shape(self.reset, jax.random.PRNGKey(0)), stored)
        self.spec = replace(self.spec, neighbours=slots)
        self.reading = replace(self.reading, neighbours=slots)
        if not slots:
            del self.neighbours

    def _neighbours(self, state: JaxMarlState) -> Array:
        """The environment's own, as one array or by agent. Its indices count the team."""
        listed = self.env.neighbours(state.inner)
        if isinstance(listed, Mapping):
            rows = [listed.get(agent, ()) for agent in self._team]
            listed = _stack_padded([self._indices(row) for row in rows], -1)
        return listed

    def _indices(self, row: Sequence | Array) -> Array:
        if isinstance(row, list | tuple):
            row = [self._team.index(other) if isinstance(other, str) else other for other in row]
        values = jnp.asarray(row)
        return values.astype(jnp.int32) if values.dtype == bool or not len(row) else values

    def _read(
        self,
        options: AdapterOptions,
        first_obs: Nested,
        first: _FirstStep,
        is_one_reward: bool,
        say: Callable[[str], None],
    ) -> Reading:
        rules = self._rules
        declared = probe.Declared(
            limit=rules.limit,
            limit_holds=bool(rules.limit and (rules.is_final or is_jaxmarls(type(self.env)))),
            overrun=1,
            agent_rewards=False if is_one_reward else rules.agent_rewards,
        )
        is_known = is_jaxmarls(type(self.env)) and declared.leaves_nothing_open
        seeks_layout = not rules.is_flat and probe.seeks_layout(self.spec, options.entities)
        is_played = seeks_layout or not is_known
        found = played_for_probe(self, self.reading, declared) if is_played else None
        self._infos.note(first.info)
        reading = probe.conclude(
            self.spec, self.reading, options, declared, found, self._infos, say
        )
        if self._shaping:
            shaping = f"; training adds {self._shaping:g} × shaped_reward"
            reading = replace(reading, reward=reading.reward_text() + shaping)
        # The types that `reset` and `step_env` give may differ.
        views = [obs[agent] for obs in (first_obs, first.obs) for agent in self._team]
        states = [obs["world_state"] for obs in (first_obs, first.obs) if "world_state" in obs]
        types = (storage_of(*jax.tree.leaves(arrays)) for arrays in (views, states or views))
        return reading.stored_as(self.spec, *types)

    def _trace_first_step(self) -> tuple[_FirstStep, bool]:
        """Also returns whether a step gives all agents one reward."""
        one_reward, is_wider = [], []

        def first_step(key: Array) -> _FirstStep:
            state = self.reset(key)
            named = self._named(random_actions(key, self.spec, state.seen.action_mask), None)
            obs, after, rewards, _, info = self._rules.env.step_env(key, state.inner, named)
            is_wider.append(self._types.widen(state.inner, after))
            one_reward.append(_is_one_number(rewards, self._team))
            return _FirstStep(Transition(key, state.inner, named, after), obs, info)

        while not is_wider or is_wider[-1]:
            first = jax.eval_shape(lambda key: first_step(key), jax.random.PRNGKey(0))
        return first, one_reward[-1]

    def _named(self, actions: Array, options: list[Array | None] | None) -> dict[Hashable, Nested]:
        """By agent. Those outside the team are scripted by the environment, and get zeros."""
        given = dict(zip(self._team, actions, strict=True))
        masks = dict(zip(self._team, options or (), strict=False))
        idle = jnp.zeros_like(actions[0])
        return {
            agent: decoder.decode(given.get(agent, idle), masks.get(agent), jnp)
            for agent, decoder in self._decoders.items()
        }

    def _team_and_agents(self, rewards: Nested) -> tuple[Array, Array]:
        """float32 [] and [agent], from rewards by agent, one array of them, or the team's alone."""
        if isinstance(rewards, Mapping):
            rewards = jnp.stack([jnp.reshape(rewards[agent], ()) for agent in self._team])
        return split_rewards(rewards, self.reading.team_reward, len(self._team))

    def _observation(
        self, obs: Mapping[Hashable, Nested], inner: EnvState, alive: Array
    ) -> tuple[Observation, list[Array | None] | None]:
        """The observation, and `JaxMarlState.options`."""
        team = self._team
        views = [_flat(obs[agent]) for agent in team]
        state = _flat(obs["world_state"]) if "world_state" in obs else jnp.concatenate(views)
        available, masks, options = self._available_actions(inner), [], []
        for agent in team:
            decoder, mask = self._decoders[agent], available.get(agent, mask_in(obs[agent]))
            if mask is None or not decoder.space.counts:
                mask, choices = jnp.ones(decoder.size, bool), None
            else:
                mask, choices = decoder.masks(mask, jnp)
            masks.append(mask)
            options.append(choices)
        observation = Observation(_stack_padded(views), state, _stack_padded(masks), alive)
        return observation, options if any(each is not None for each in options) else None

    def _available_actions(self, inner: EnvState) -> Mapping[Hashable, Nested]:
        # Hanabi has its own name for them.
        names = ("get_legal_moves", "get_avail_actions")
        method = next((getattr(self.env, name) for name in names if hasattr(self.env, name)), None)
        has_choices = any(decoder.space.counts for decoder in self._decoders.values())
        if method and has_choices and self._rules.has_masks:
            with contextlib.suppress(NotImplementedError):
                return method(inner)
        return {}


def _ends(env: MultiAgentEnv, step: Transition) -> Array:
    return env.step_env(step.key, step.before, step.actions)[3]["__all__"]


def _action_space(env: MultiAgentEnv, agent: Hashable) -> ForeignSpace:
    return env.action_space(agent) if hasattr(env, "action_space") else env.action_spaces[agent]


def _is_one_number(rewards: Nested, team: Sequence[Hashable]) -> bool:
    if isinstance(rewards, Mapping):
        first = rewards[team[0]]
        return all(rewards[agent] is first for agent in team)
    return jnp.size(jnp.asarray(rewards)) == 1


def _stack_padded(rows: Sequence[Array], padding: int = 0) -> Array:
    size = max(map(len, rows))
    return jnp.stack([jnp.pad(row, (0, size - len(row)), constant_values=padding) for row in rows])


def _space_of(obs: Nested) -> Space:
    """With its arrays in the order in which `_flat` joins them."""
    if isinstance(obs, jax.ShapeDtypeStruct):
        return Space("box", obs.shape)
    children = jax.tree.leaves_with_path(obs, is_leaf=lambda child: child is not obs)
    if isinstance(obs, list | tuple):
        return nested([_space_of(child) for _, child in children])
    names = [getattr(path[0], "key", getattr(path[0], "name", None)) for path, _ in children]
    return nested(
        {name: _space_of(child) for name, (_, child) in zip(names, children, strict=True)}
    )


def _flat(tree: Nested) -> Array:
    return jnp.concatenate([jnp.ravel(x).astype(jnp.float32) for x in jax.tree.leaves(tree)])


def _flag(value: Array | bool) -> Array:
    return jnp.asarray(value, bool).reshape(())

"""Any cooperative environment with JaxMARL's API, in our protocol."""

import contextlib
import inspect
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.adapters.jaxmarl.rules import (
    MultiAgentEnv,
    Transition,
    ends_without_the_clock,
    rules_of,
)
from cora_envs.adapters.spaces.actions import action_bounds, read_actions, unused_scale_notices
from cora_envs.adapters.spaces.observations import Nested, Space, described, mask_in
from cora_envs.common import images, limits
from cora_envs.common.info import InfoWalker, metric_names
from cora_envs.common.rewards import RewardTrial, reward_text, team_reward_of
from cora_envs.common.traced_info import by_name, info_table
from cora_envs.common.wins import win_reports, win_text
from cora_envs.errors import UsageError, warn
from cora_envs.options import require_positive
from cora_envs.protocol import (
    Env,
    EnvSpec,
    EnvState,
    HasNeighbours,
    Observation,
    Outcome,
    TeamReward,
    offers,
)
from cora_envs.reading.description import Description
from cora_envs.reading.random_play import random_actions

_TRIAL_COPIES = 8


def adapt(
    name: str,
    env: MultiAgentEnv,
    *,
    max_steps: int | None = None,
    action_scale: float | None = None,
    team_reward: TeamReward = "mean",
    one_team: bool = False,
    shaped_reward: float = 1.0,
    agent_rewards: bool | None = None,
    win_key: str | None = None,
) -> Env:
    """`shaped_reward` weighs the info of that name, which counts in training but in no score."""
    from jaxmarl.environments import HeuristicEnemySMAX

    require_positive(max_steps=max_steps, action_scale=action_scale)
    if inspect.getattr_static(env, "step_env", None) is None:
        raise UsageError(
            f"{type(env).__name__} is not a JaxMARL MultiAgentEnv. Pass the environment without "
            "wrappers: they act on `step`, which resets by itself and is never called here."
        )
    if isinstance(env, HeuristicEnemySMAX) and env.action_type == "discrete":
        from cora_envs.tasks.smax.stock import StockSmax

        if max_steps not in (None, env.max_steps) or team_reward != "mean" or agent_rewards:
            raise UsageError(f"{name} has one reward, and takes max_steps when it is built.")
        if action_scale or win_key:
            warn(f"{name}: action_scale and win_key have no effect on SMAX.")
        return StockSmax(env)
    try:
        adapted = JaxMarlEnv(
            env,
            max_steps,
            action_scale,
            team_reward,
            one_team,
            shaped_reward,
            agent_rewards,
            win_key,
        )
    except UsageError as error:
        raise UsageError(f"{name}: {error}") from None
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        raise UsageError(
            f"{name} does not follow JaxMARL's API under jit ({reason}). It needs `agents`, "
            "`action_space`, `reset` and `step_env`, with dictionaries by agent."
        ) from error
    for notice in adapted.notices:
        warn(f"{name}: {notice}")
    return adapted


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


class JaxMarlEnv:
    """An episode that only the environment's step limit ends is truncated, not terminated."""

    def __init__(
        self,
        env: MultiAgentEnv,
        max_steps: int | None = None,
        action_scale: float | None = None,
        team_reward: TeamReward = "mean",
        one_team: bool = False,
        shaped_reward: float = 1.0,
        agent_rewards: bool | None = None,
        win_key: str | None = None,
    ) -> None:
        self.env, self._rules, self._team_reward = env, rules_of(env, one_team), team_reward
        team = self._rules.team
        spaces = {agent: _action_space(env, agent) for agent in env.agents}
        continuous, decoders = read_actions(spaces, action_scale)
        self._decoders = dict(zip(env.agents, decoders, strict=True))
        team_decoders = [self._decoders[agent] for agent in team]
        obs = jax.eval_shape(self._rules.env.reset, jax.random.PRNGKey(0))[0]
        shapes = {agent: [x.shape for x in jax.tree.leaves(obs[agent])] for agent in team}
        obs_sizes = tuple(_size(obs[agent]) for agent in team)
        state_size = _size(obs["world_state"]) if "world_state" in obs else sum(obs_sizes)
        low, high = action_bounds(team_decoders)
        self.spec = EnvSpec(
            obs_sizes=obs_sizes,
            action_sizes=tuple(decoder.size for decoder in team_decoders),
            state_size=state_size,
            max_steps=limits.TRIAL_STEPS + 1,
            continuous=continuous,
            action_low=low,
            action_high=high,
        )
        state_shapes = [x.shape for x in jax.tree.leaves(obs.get("world_state"))] or None
        self.spec = images.with_shapes(self.spec, list(shapes.values()), state_shapes)
        self.notices = self._rules.notices + images.flattening_notices(self.spec, shapes)
        self.notices += unused_scale_notices(decoders, action_scale)
        if offers(env, HasNeighbours):
            self.neighbours = self._neighbours

        # These are found in turn, by tracing and playing the environment.
        self._shaping = 0.0
        self._win_key: str | None = None
        self._state_dtypes: list[np.dtype | None] | None = None
        example, next_obs, info, is_one_reward = self._trace_first_step()
        self._find_bytes(obs, next_obs)
        self._find_limit(max_steps, example)
        per_agent = self._rules.has_agent_rewards if agent_rewards is None else agent_rewards
        if per_agent is None:
            per_agent = not is_one_reward and self._reward_trial().are_per_agent
        self._read_info(info, shaped_reward, win_key)
        self.spec = replace(
            self.spec,
            agent_rewards=team_reward if per_agent else None,
            has_wins=self._win_key is not None,
        )
        reward = reward_text(team_reward, per_agent)
        if self._shaping:
            reward += f"; training adds {self._shaping:g} × shaped_reward"
        self.description = Description(
            agents=tuple(map(str, team)),
            observations=tuple(map(described, shapes.values())),
            actions=tuple(map(str, team_decoders)),
            state="world_state" if "world_state" in obs else "all observations, joined",
            reward=reward,
            wins=win_text(self._win_key),
        )

    def reset(self, key: Array) -> JaxMarlState:
        obs, inner = self._rules.env.reset(key)
        inner, agents = self._in_state_dtypes(inner), self.spec.num_agents
        observation, options = self._observation(obs, inner, jnp.ones(agents, bool))
        bonus = jnp.zeros(agents if self.spec.agent_rewards else (), jnp.float32)
        numbers = info_table({}, self._rules.team, self.spec.metrics)
        return JaxMarlState(
            inner, observation, jnp.int32(0), options, bonus if self._shaping else None, numbers
        )

    def step(self, key: Array, state: JaxMarlState, actions: Array) -> tuple[JaxMarlState, Outcome]:
        return self.step_agents(key, state, actions)[:2]

    def step_agents(
        self, key: Array, state: JaxMarlState, actions: Array
    ) -> tuple[JaxMarlState, Outcome, Array]:
        rules, named = self._rules, self._named(actions, state.options)
        obs, inner, rewards, dones, info = rules.env.step_env(key, state.inner, named)
        inner = self._in_state_dtypes(inner)
        steps, over = state.steps + 1, _flag(dones["__all__"])
        terminated = over
        if rules.limit and rules.is_final:
            is_final = rules.is_final(Transition(key, state.inner, named, inner, steps))
            terminated &= (steps < rules.limit) | _flag(is_final)
        done = over | (steps >= self.spec.max_steps)
        gone = jnp.stack([_flag(dones.get(agent, over)) for agent in rules.team])
        observation, options = self._observation(obs, inner, ~gone | done)
        bonus = None
        if self._shaping:
            team_bonus, agent_bonus = self._team_and_agents(info["shaped_reward"])
            bonus = self._shaping * (agent_bonus if self.spec.agent_rewards else team_bonus)
        reward, agent_rewards = self._team_and_agents(rewards)
        outcome = Outcome(reward, terminated, done & ~terminated, self._won(info, done))
        numbers = info_table(info, rules.team, self.spec.metrics)
        reached = JaxMarlState(inner, observation, steps, options, bonus, numbers)
        return reached, outcome, agent_rewards

    def observe(self, state: JaxMarlState) -> Observation:
        return state.seen

    def observe_bytes(self, state: JaxMarlState) -> Observation:
        return images.in_storage(self.spec, state.seen)

    def training_bonus(self, state: JaxMarlState) -> Array | None:
        return state.bonus

    def step_metrics(
        self, state: JaxMarlState, actions: Array, next_state: JaxMarlState
    ) -> dict[str, Array]:
        return by_name(next_state.info_numbers, self.spec.metrics)

    def _neighbours(self, state: JaxMarlState) -> Array:
        """The environment's own, as one array or by agent. Its indices count the team."""
        listed = self.env.neighbours(state.inner)
        if not isinstance(listed, Mapping):
            return listed
        rows = [jnp.asarray(listed[agent], jnp.int32) for agent in self._rules.team]
        return _stack_padded(rows, -1)

    def _trace_first_step(self) -> tuple[Transition, Nested, Nested, bool]:
        """The shapes of a step, its observations and its info, and whether it gives one reward.

        It also widens the state's types to hold whatever `step_env` makes of them. A `reset` that
        gives a position as integers would otherwise round every move.
        """
        rules, one_reward = self._rules, []

        def first_step(key: Array) -> tuple[Transition, Nested, Nested]:
            state = self.reset(key)
            named = self._named(random_actions(key, self.spec, state.seen.action_mask), None)
            obs, after, rewards, _, info = rules.env.step_env(key, state.inner, named)
            leaves = jax.tree.leaves(state.inner), jax.tree.leaves(after)
            self._state_dtypes = list(map(_common_dtype, *leaves))
            one_reward.append(_is_one_number(rewards, rules.team))
            return Transition(key, state.inner, named, after, state.steps), obs, info

        while True:  # Widening one array may widen another in the next step.
            before = self._state_dtypes
            example, obs, info = jax.eval_shape(lambda key: first_step(key), jax.random.PRNGKey(0))
            traced_with = [_common_dtype(x, x) for x in jax.tree.leaves(example.before)]
            if self._state_dtypes in (before, traced_with):
                return example, obs, info, one_reward[-1]

    def _find_bytes(self, *observed: Mapping[Hashable, Nested]) -> None:
        """From the observations of `reset` and of `step_env`, whose types may differ."""
        views = [obs[agent] for obs in observed for agent in self._rules.team]
        states = [obs["world_state"] for obs in observed if "world_state" in obs] or views
        are_bytes = (images.are_bytes(*jax.tree.leaves(arrays)) for arrays in (views, states))
        self.spec = images.with_bytes(self.spec, *are_bytes)

    def _in_state_dtypes(self, inner: EnvState) -> EnvState:
        if self._state_dtypes is None:
            return inner
        leaves, structure = jax.tree.flatten(inner)
        pairs = zip(leaves, self._state_dtypes, strict=True)
        return jax.tree.unflatten(
            structure, [x if dtype is None else jnp.asarray(x, dtype) for x, dtype in pairs]
        )

    def _find_limit(self, max_steps: int | None, example: Transition) -> None:
        rules = self._rules
        declared, limit = rules.limit, max_steps
        if max_steps in (None, declared):
            limit = declared and declared + 1  # Several overrun their limit by one.
            if rules.is_final is None and limits.needs_trial(declared):
                played = self._trial_length()
                found = limits.episode_limit(declared, played)
                if played is None:
                    self.notices += (limits.endless_notice(found),)
                if not limit or found > limit:
                    declared, limit = None, found
        elif max_steps and declared and max_steps > declared + 1:
            played = declared if rules.is_final else self._trial_length()
            if played and played <= declared + 1:
                self.notices += (limits.too_short_notice(declared, max_steps),)
        is_final = rules.is_final
        if declared and not is_final:
            is_final = ends_without_the_clock(rules.env, example)
        self._rules = replace(rules, limit=declared, is_final=is_final)
        self.spec = replace(self.spec, max_steps=limit or 0)

    def _read_info(self, info: Nested, shaped_reward: float, win_key: str | None) -> None:
        if isinstance(info, dict) and "shaped_reward" in info:
            self._shaping = shaped_reward
        elif shaped_reward not in (0, 1):
            self.notices += ("shaped_reward has no effect, because its info has no such entry.",)
        if reports := win_reports(info, win_key):
            self._win_key = reports.key
        elif win_key:
            raise UsageError(f"win_key is {win_key!r}, but its info has no such entry.")
        notices: list[str] = []
        names = metric_names(InfoWalker(self._rules.team).numbers(info), notices.append)
        self.spec, self.notices = replace(self.spec, metrics=names), (*self.notices, *notices)

    def _random_step(self, key: Array, state: JaxMarlState) -> tuple[JaxMarlState, Outcome, Array]:
        keys = jax.random.split(jax.random.fold_in(key, state.steps))
        actions = random_actions(keys[0], self.spec, state.seen.action_mask)
        return self.step_agents(keys[1], state, actions)

    def _trial_length(self) -> int | None:
        """The length of a random episode, if it ends."""
        key = jax.random.PRNGKey(0)

        def goes_on(carry: tuple[JaxMarlState, Array]) -> Array:
            return ~carry[1] & (carry[0].steps < limits.TRIAL_STEPS)

        def advance(carry: tuple[JaxMarlState, Array]) -> tuple[JaxMarlState, Array]:
            state, outcome, _ = self._random_step(key, carry[0])
            return state, outcome.terminated

        def play() -> tuple[JaxMarlState, Array]:
            return jax.lax.while_loop(goes_on, advance, (self.reset(key), jnp.array(False)))

        state, ended = jax.jit(play)()
        return int(state.steps) if ended else None

    def _reward_trial(self) -> RewardTrial:
        def episode(key: Array) -> tuple[Array, Array]:
            """The rewards [step, agent], and who was alive in an episode that had not ended."""

            def advance(carry: tuple[JaxMarlState, Array], _: None) -> tuple[tuple, tuple]:
                before, ended = carry
                state, outcome, rewards = self._random_step(key, before)
                carry = state, ended | outcome.terminated | outcome.truncated
                return carry, (rewards, before.seen.alive & ~ended)

            steps = min(self.spec.max_steps, RewardTrial.STEPS)
            return jax.lax.scan(advance, (self.reset(key), jnp.array(False)), length=steps)[1]

        # Not vmapped, which would run both sides of every `cond`.
        keys, trial = jax.random.split(jax.random.PRNGKey(0), _TRIAL_COPIES), RewardTrial()
        trial.add(*jax.device_get(jax.lax.map(episode, keys)))
        return trial

    def _named(self, actions: Array, options: list[Array | None] | None) -> dict[Hashable, Nested]:
        """By agent. Those outside the team are scripted by the environment, and get zeros."""
        given = dict(zip(self._rules.team, actions, strict=True))
        masks = dict(zip(self._rules.team, options or (), strict=False))
        idle = jnp.zeros_like(actions[0])
        return {
            agent: decoder.decode(given.get(agent, idle), masks.get(agent), jnp)
            for agent, decoder in self._decoders.items()
        }

    def _team_and_agents(self, rewards: Nested) -> tuple[Array, Array]:
        """float32 [] and [agent], from rewards by agent, one array of them, or the team's alone."""
        team, rule = self._rules.team, self._team_reward
        if isinstance(rewards, Mapping):
            rewards = jnp.stack([jnp.reshape(rewards[agent], ()) for agent in team])
        rewards = jnp.asarray(rewards, jnp.float32).ravel()
        reward = team_reward_of(rewards, rule)
        if len(rewards) != len(team):
            rewards = jnp.full(len(team), reward if rule == "mean" else reward / len(team))
        return reward, rewards

    def _won(self, info: Nested, done: Array) -> Array:
        if self._win_key is None or (reports := win_reports(info, self._win_key)) is None:
            return jnp.array(False)
        flags = jnp.concatenate([jnp.ravel(jnp.asarray(flag)) > 0 for flag in reports.flags])
        return done & (flags.all() if reports.needs_all else flags.any())

    def _observation(
        self, obs: Mapping[Hashable, Nested], inner: EnvState, alive: Array
    ) -> tuple[Observation, list[Array | None] | None]:
        """The observation, and `JaxMarlState.options`."""
        team = self._rules.team
        views = [_flat(obs[agent]) for agent in team]
        state = _flat(obs["world_state"]) if "world_state" in obs else jnp.concatenate(views)
        available, masks, options = self._available_actions(inner), [], []
        for agent in team:
            decoder, mask = self._decoders[agent], available.get(agent, mask_in(obs[agent]))
            if mask is None or not decoder.has_choices:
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
        if method and any(decoder.has_choices for decoder in self._decoders.values()):
            with contextlib.suppress(NotImplementedError):
                return method(inner)
        return {}


def _action_space(env: MultiAgentEnv, agent: Hashable) -> Space:
    return env.action_space(agent) if hasattr(env, "action_space") else env.action_spaces[agent]


def _is_one_number(rewards: Nested, team: Sequence[Hashable]) -> bool:
    if isinstance(rewards, Mapping):
        first = rewards[team[0]]
        return all(rewards[agent] is first for agent in team)
    return jnp.size(jnp.asarray(rewards)) == 1


def _common_dtype(before: Any, after: Any) -> np.dtype | None:
    """The type that holds both. None for a typed key."""
    if jax.dtypes.issubdtype(jnp.result_type(before), jax.dtypes.prng_key):
        return None
    return jnp.result_type(jnp.result_type(before), after)


def _stack_padded(rows: Sequence[Array], padding: int = 0) -> Array:
    size = max(map(len, rows))
    return jnp.stack([jnp.pad(row, (0, size - len(row)), constant_values=padding) for row in rows])


def _size(tree: Nested) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def _flat(tree: Nested) -> Array:
    return jnp.concatenate([jnp.ravel(x).astype(jnp.float32) for x in jax.tree.leaves(tree)])


def _flag(value: Array | bool) -> Array:
    return jnp.asarray(value, bool).reshape(())

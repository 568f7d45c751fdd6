"""Any multi-agent Jumanji environment in our protocol. As in Mava, the team's reward is the sum."""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jumanji import Environment, specs, wrappers

from cora_envs.adapters.jumanji.rules import GameObservation, rules_of
from cora_envs.common import images
from cora_envs.common.info import InfoWalker, metric_names
from cora_envs.common.rewards import team_reward_of
from cora_envs.common.traced_info import by_name, info_table
from cora_envs.common.values import require_between
from cora_envs.errors import UsageError, warn
from cora_envs.nearest import nearest
from cora_envs.options import require_positive
from cora_envs.protocol import Env, EnvSpec, EnvState, Observation, Outcome, TeamReward
from cora_envs.reading.description import Description

NEIGHBOUR_SLOTS = 6


def adapt(
    name: str,
    env: Environment,
    *,
    max_steps: int | None = None,
    team_reward: TeamReward = "sum",
    neighbour_slots: int | None = None,
) -> Env:
    """`max_steps` may only shorten the environment's own `time_limit`."""
    require_positive(max_steps=max_steps)
    try:
        _refuse_wrappers(env)
        return JumanjiEnv(env, max_steps, team_reward, neighbour_slots)
    except UsageError as error:
        raise UsageError(f"{name}: {error}") from None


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
        self,
        env: Environment,
        max_steps: int | None,
        team_reward: TeamReward,
        neighbour_slots: int | None,
    ) -> None:
        self.env, self._rules = env, rules_of(env)
        rules, agents, space = self._rules, self._rules.agents, env.action_spec
        if (
            agents is None
            or not isinstance(space, specs.BoundedArray)
            or space.shape[:1] != (agents,)
        ):
            raise UsageError("It needs `num_agents` and an action for each. Is it for one agent?")
        state, timestep = jax.eval_shape(env.reset, jax.random.PRNGKey(0))
        obs = timestep.observation
        views = jax.eval_shape(rules.views, state, obs)
        whole = jax.eval_shape(rules.global_state, obs, views)
        stepped = jax.eval_shape(env.step, state, space.generate_value())[1]
        self._own_rewards = stepped.reward.shape == (agents,) and not rules.repeats_reward
        self._team_reward, self._space = team_reward, space
        continuous = bool(jnp.issubdtype(space.dtype, jnp.floating))
        has_positions = jax.eval_shape(rules.positions, state) is not None
        self.spec = EnvSpec(
            obs_sizes=(views.size // agents,) * agents,
            action_sizes=_action_sizes(space, obs, continuous),
            state_size=whole.size,
            max_steps=_episode_limit(rules.time_limit, max_steps),
            continuous=continuous,
            has_wins=jax.eval_shape(rules.won, state) is not None,
            agent_rewards=team_reward if self._own_rewards else None,
            neighbours=_slots(neighbour_slots, agents, has_positions and self._own_rewards),
            metrics=metric_names(InfoWalker(range(agents)).numbers(stepped.extras), warn),
        )
        shaped = images.with_shapes(self.spec, [[views.shape[1:]]], [whole.shape])
        self.spec = images.with_bytes(shaped, images.are_bytes(views), images.are_bytes(whole))
        reward = f"the {team_reward} over the agents" if self._own_rewards else "the team's own"
        self.description = Description(reward=reward)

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

        rewards = jnp.broadcast_to(timestep.reward, self.spec.num_agents).astype(jnp.float32)
        reward = team_reward_of(rewards, self._team_reward) if self._own_rewards else rewards[0]
        limit, won = self._rules.time_limit, self._rules.won(inner)
        at_limit = limit is not None and reached.steps >= limit
        ended = jnp.where(
            at_limit, self._rules.finished(inner, timestep), jnp.all(timestep.discount == 0)
        )
        terminated, truncated = timestep.last() & ended, timestep.last() & ~ended
        outcome = Outcome(reward, terminated, truncated, jnp.array(False) if won is None else won)
        return reached, outcome, rewards

    def observe(self, state: State) -> Observation:
        spec, views = self.spec, self._rules.views(state.inner, state.obs)
        mask = jnp.arange(spec.action_size) < np.array(spec.action_sizes)[:, None]
        if hasattr(state.obs, "action_mask") and not spec.continuous:
            # An agent that is done may have no action left, and the game then ignores its choice.
            allowed = state.obs.action_mask.astype(bool)
            mask = allowed.at[:, 0].max(~allowed.any(1))
        return Observation(
            views.reshape(spec.num_agents, -1).astype(jnp.float32),
            self._rules.global_state(state.obs, views).ravel().astype(jnp.float32),
            mask,
            jnp.ones(spec.num_agents, bool),
        )

    def observe_bytes(self, state: State) -> Observation:
        return images.in_storage(self.spec, self.observe(state))

    def neighbours(self, state: State) -> Array:
        """int32 [agent, k]: the nearest agents."""
        positions = cast(Array, self._rules.positions(state.inner))
        return nearest(positions, self.spec.neighbours, self._rules.period)

    def step_metrics(self, state: State, actions: Array, next_state: State) -> dict[str, Array]:
        return by_name(next_state.info_numbers, self.spec.metrics)

    def _numbers(self, extras: object) -> Array | None:
        return info_table(extras, range(self.spec.num_agents), self.spec.metrics)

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


def _episode_limit(time_limit: int | None, max_steps: int | None) -> int:
    if max_steps is None:
        if time_limit is None:
            raise UsageError("It has no `time_limit`. Set the option max_steps.")
        return time_limit
    if time_limit is not None and max_steps > time_limit:
        raise UsageError(f"max_steps={max_steps} is beyond its own time_limit of {time_limit}.")
    return max_steps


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

"""Many copies of a task, each of which resets when its episode ends."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, cast

import chex
import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.neighbours import as_indices
from cora_envs.protocol import (
    BatchStep,
    Env,
    EnvBatch,
    EnvSpec,
    EnvState,
    HasAgentRewards,
    HasCostlyReset,
    HasNeighbours,
    HasRewardShaping,
    HostEnv,
    Noise,
    Observation,
    Outcome,
    PredrawsNoise,
    ReportsMetrics,
    TeamReward,
    VariesBySeed,
    offers,
    offers_beside,
    team_reward_of,
)

StepWithNoise = Callable[[Noise, EnvState, Array], tuple[EnvState, BatchStep]]
_Tree = TypeVar("_Tree")


def open_batch(env: Env | HostEnv, num_envs: int) -> EnvBatch:
    """`num_envs` self-resetting copies of a task. Close the batch when done."""
    if isinstance(env, HostEnv):
        return env.open(num_envs)
    if offers_beside(env, VariesBySeed, "step"):
        return _BatchOfSeed(cast(Env, env), env.of_seed, num_envs)
    return _VmappedBatch(env, num_envs)


def for_seed(envs: EnvBatch, state: EnvState, seed: Array | int) -> EnvState:
    """Assign a state from `envs.reset` to a seed, for a task that has a game for each seed."""
    return (jnp.int32(seed), state[1]) if isinstance(envs, _BatchOfSeed) else state


def draw_ahead(envs: EnvBatch, keys: Array) -> tuple[Noise, StepWithNoise]:
    """The noise [time, ...] of keys [time], and `envs.step` with a step's noise for its key."""
    if isinstance(envs, _VmappedBatch):
        return jax.vmap(envs.noise)(keys), envs.step_with
    return keys, envs.step


def split_rewards(rewards: Array, rule: TeamReward, agents: int) -> tuple[Array, Array]:
    """The team's float32 [] and the agents' [agent], from the agents' or from the team's alone."""
    rewards = jnp.asarray(rewards, jnp.float32).ravel()
    reward = team_reward_of(rewards, rule)
    if len(rewards) != agents:
        rewards = jnp.full(agents, reward if rule == "mean" else reward / agents)
    return reward, rewards


def without_typed_keys(tree: _Tree) -> _Tree:
    """`tree` with the uint32 words of each typed key in its place, which NumPy can hold."""
    return jax.tree.map(lambda x: jax.random.key_data(x) if _is_key(x) else x, tree)


def _is_key(leaf: object) -> bool:
    return isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


@dataclass
class ClockedState:
    inner: EnvState
    """The environment's own state, with each typed key replaced by its uint32 words."""
    clock: Array
    """int32 []: the steps taken in this episode."""


# In a checkpoint, the environment's arrays keep the names that they have without the clock.
jax.tree_util.register_pytree_with_keys(
    ClockedState,
    lambda state: ((("", state.inner), (".episode_clock", state.clock)), None),
    lambda _, children: ClockedState(*children),
)


class _Clocked:
    """Truncates an environment's episodes at `max_steps`. Its noise is simply a key."""

    def __init__(self, env: Env) -> None:
        self._env = env

    def reset_noise(self, key: Array) -> Array:
        return key

    def step_noise(self, key: Array) -> Array:
        return key

    def reset(self, key: Array) -> ClockedState:
        return ClockedState(without_typed_keys(self._env.reset(key)), jnp.int32(0))

    def step(
        self, key: Array, state: ClockedState, actions: Array
    ) -> tuple[ClockedState, Outcome, Array | None]:
        """The next state, the outcome, and the agents' rewards [agent] if there are any."""
        env, inner, rewards = self._env, self.env_state(state), None
        if env.spec.agent_rewards:
            reached, outcome, rewards = cast(HasAgentRewards, env).step_agents(key, inner, actions)
        else:
            reached, outcome = env.step(key, inner, actions)
        clock = state.clock + 1
        timed_out = (clock >= env.spec.max_steps) & ~outcome.terminated
        outcome = outcome._replace(truncated=outcome.truncated | timed_out)
        return ClockedState(without_typed_keys(reached), clock), outcome, rewards

    def env_state(self, state: ClockedState) -> EnvState:
        """The state as the environment's own methods take it."""
        leaves, structure = jax.tree.flatten(state.inner)
        typed = (
            jax.random.wrap_key_data(leaf, impl=impl) if impl else leaf
            for leaf, impl in zip(leaves, self._key_impls, strict=True)
        )
        return jax.tree.unflatten(structure, typed)

    @cached_property
    def _key_impls(self) -> list[Any]:
        """For each array of the state, its PRNG implementation if it is a typed key, or None."""
        impls: list[Any] = []

        def record(key: Array) -> None:
            leaves = jax.tree.leaves(self._env.reset(key))
            impls.extend(jax.random.key_impl(x) if _is_key(x) else None for x in leaves)

        jax.eval_shape(record, jax.ShapeDtypeStruct((2,), jnp.uint32))
        return impls


class _Predrawn:
    """An environment that draws its noise apart, with the methods of `_Clocked`."""

    def __init__(self, env: PredrawsNoise) -> None:
        self._env = env
        self.reset_noise, self.step_noise = env.reset_noise, env.step_noise

    def reset(self, noise: Noise) -> EnvState:
        return self._env.reset_with(noise)

    def step(self, noise: Noise, state: EnvState, actions: Array) -> tuple[EnvState, Outcome, None]:
        return *self._env.step_with(noise, state, actions), None

    def env_state(self, state: EnvState) -> EnvState:
        return state


class _VmappedBatch:
    def __init__(self, env: Env, num_envs: int) -> None:
        self.env, self.num_envs = env, num_envs
        self.spec: EnvSpec = env.spec
        self._stepper: _Clocked | _Predrawn = _Clocked(env)
        # A subclass may change the spec's `max_steps`, which only the clock would enforce.
        may_predraw = "step_with" in vars(type(env)) and not self.spec.agent_rewards
        if may_predraw and offers_beside(env, PredrawsNoise, "step", "reset"):
            self._stepper = _Predrawn(env)

    def reset(self, key: Array) -> tuple[EnvState, Observation]:
        stepper, keys = self._stepper, jax.random.split(key, self.num_envs)
        state = jax.vmap(stepper.reset)(jax.vmap(stepper.reset_noise)(keys))
        return state, jax.vmap(self._observe)(state)

    def step(self, key: Array, state: EnvState, actions: Array) -> tuple[EnvState, BatchStep]:
        return self.step_with(self.noise(key), state, actions)

    def noise(self, key: Array) -> Noise:
        """For each copy, the noise of a step and of the reset that may follow it."""
        keys, stepper = jax.random.split(key, (2, self.num_envs)), self._stepper
        return jax.vmap(stepper.step_noise)(keys[0]), jax.vmap(stepper.reset_noise)(keys[1])

    def step_with(
        self, noise: Noise, state: EnvState, actions: Array
    ) -> tuple[EnvState, BatchStep]:
        spec = self.spec
        action_shape = (spec.action_size,) if spec.continuous else ()
        chex.assert_shape(actions, (self.num_envs, spec.num_agents, *action_shape))
        step_noise, reset_noise = noise
        reached, outcome, agent_rewards = jax.vmap(self._stepper.step)(step_noise, state, actions)
        done = outcome.terminated | outcome.truncated
        costly = offers(self.env, HasCostlyReset) and self.env.reset_is_costly()
        if costly and jax.default_backend() == "cpu":
            next_state = self._reset_in_turn(reset_noise, reached, done)
        else:
            next_state = jax.vmap(self._reset_if)(reset_noise, reached, done)
        step = jax.vmap(self._batch_step)(state, reached, next_state, outcome, agent_rewards)
        if spec.metrics:
            step = step._replace(metrics=jax.vmap(self._metrics)(state, actions, reached))
        return next_state, step

    def neighbours(self, state: EnvState) -> Array | None:
        return jax.vmap(self._neighbours)(state)

    def close(self) -> None:
        """Nothing lives on the host."""

    def _reset_if(self, noise: Noise, state: EnvState, done: Array) -> EnvState:
        fresh = self._stepper.reset(noise)
        return jax.tree.map(lambda new, old: jnp.where(done, new, old), fresh, state)

    def _reset_in_turn(self, noise: Noise, state: EnvState, done: Array) -> EnvState:
        """`_reset_if` for arrays [env, ...], by a loop over the copies that are done."""

        def reset_first(carry: tuple[EnvState, Array]) -> tuple[EnvState, Array]:
            state, waiting = carry
            first = waiting.argmax()
            fresh = self._stepper.reset(jax.tree.map(lambda x: x[first], noise))
            state = jax.tree.map(lambda new, old: old.at[first].set(new), fresh, state)
            return state, waiting.at[first].set(False)

        return jax.lax.while_loop(lambda carry: carry[1].any(), reset_first, (state, done))[0]

    def _batch_step(
        self,
        state: EnvState,
        reached: EnvState,
        next_state: EnvState,
        outcome: Outcome,
        agent_rewards: Array | None,
    ) -> BatchStep:
        reached_obs = self._observe(reached)  # XLA drops the parts that the caller does not read.
        bonus, agent_bonus = self._shaping(reached)
        return BatchStep(
            observation=self._observe(next_state),
            outcome=outcome,
            reached_state=reached_obs.state,
            aborted=jnp.array(False),
            bonus=bonus,
            agent_rewards=agent_rewards,
            agent_bonus=agent_bonus,
            reached_obs=reached_obs.agents,
            neighbours=self._neighbours(state),
        )

    def _observe(self, state: EnvState) -> Observation:
        return self.env.observe(self._stepper.env_state(state))

    def _neighbours(self, state: EnvState) -> Array | None:
        if not self.spec.neighbours:
            return None
        listed = cast(HasNeighbours, self.env).neighbours(self._stepper.env_state(state))
        neighbours = as_indices(listed, self.spec.neighbours)
        chex.assert_shape(neighbours, (self.spec.num_agents, self.spec.neighbours))
        return neighbours

    def _metrics(self, state: EnvState, actions: Array, reached: EnvState) -> Array:
        before, after = map(self._stepper.env_state, (state, reached))
        numbers = cast(ReportsMetrics, self.env).step_metrics(before, actions, after)
        rows = [jnp.asarray(numbers[name], jnp.float32) for name in self.spec.metrics]
        return jnp.stack([jnp.broadcast_to(row, self.spec.num_agents) for row in rows])

    def _shaping(self, reached: EnvState) -> tuple[Array | None, Array | None]:
        """The team's bonus [] and the agents' [agent], related as their rewards are."""
        if not offers(self.env, HasRewardShaping):
            return None, None
        bonus = self.env.training_bonus(self._stepper.env_state(reached))
        if bonus is None:
            return None, None
        rule = self.spec.agent_rewards
        bonus, agent_bonus = split_rewards(bonus, rule or "mean", self.spec.num_agents)
        return bonus, agent_bonus if rule else None


class _BatchOfSeed:
    """Its state is the seed, which outlives the episodes, and the state of that seed's batch."""

    def __init__(self, env: Env, of_seed: Callable[[Array], Env], num_envs: int) -> None:
        self.env, self.num_envs, self.spec = env, num_envs, env.spec
        self._of_seed = of_seed

    def reset(self, key: Array) -> tuple[EnvState, Observation]:
        state, observation = _VmappedBatch(self.env, self.num_envs).reset(key)
        return (jnp.int32(0), state), observation

    def step(self, key: Array, state: EnvState, actions: Array) -> tuple[EnvState, BatchStep]:
        seed, games = state
        games, step = _VmappedBatch(self._of_seed(seed), self.num_envs).step(key, games, actions)
        return (seed, games), step

    def neighbours(self, state: EnvState) -> Array | None:
        return _VmappedBatch(self._of_seed(state[0]), self.num_envs).neighbours(state[1])

    def close(self) -> None:
        """Nothing lives on the host."""

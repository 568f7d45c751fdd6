"""Playing whole episodes with fixed policies, in environments and with keys of their own."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Compiled

from cora_envs.batch import for_seed, open_batch
from cora_envs.metrics import MetricTally
from cora_envs.protocol import Env, EnvBatch, HostEnv, Observation
from cora_envs.reading.random_play import random_actions
from cora_jax.config.plan import MAX_EVAL_ENVS, Plan, ceil_div
from cora_jax.devices.compiled_updates import compile_in_background
from cora_jax.devices.memory import explaining_exhaustion
from cora_jax.devices.placement import Placement
from cora_jax.learning.networks.layers import reset_where
from cora_jax.ppo.policy import Policy, PolicyParams

MAX_SIMULATORS = 8
_STREAM = 0x7E57_E7A1  # Training splits a seed's key only a few ways, so it never draws this.
FINAL_STREAM, BEST_STREAM = 0, 1
"""Streams of random numbers. Evaluations with different streams play different episodes."""
_WAYS = ("greedy", "sampled", "random")
"""How to act: by the most probable action, by a draw from the policy, or without the policy."""


class Played(NamedTuple):
    """The results of episodes, as arrays [member, episode]."""

    returns: np.ndarray
    won: np.ndarray
    counted: np.ndarray
    """False where the simulator lost the episode."""
    fingerprints: np.ndarray
    """A weighted sum of the episode's states, which tells one episode from another."""
    env_metrics: np.ndarray
    """[member, episode, column]: the task's own metrics, with NaN where an episode has no value."""


class _EvalState(NamedTuple):
    """One member's environments, as arrays [env, ...]."""

    key: Array
    env_state: object
    observation: Observation
    memory: Array
    return_so_far: Array
    fingerprint_so_far: Array
    finished: Array
    """How many episodes have ended."""
    results: tuple[Array, ...]
    """The fields of `Played`, each [round, env, ...]."""
    metric_tally: MetricTally | None


def periodic_stream(updates: int) -> int:
    return 2 + updates % 2**31


def evaluation_key(seed: Array | int, stream: Array | int = FINAL_STREAM) -> Array:
    return jax.random.fold_in(jax.random.PRNGKey(seed), _STREAM + stream)


class Evaluator:
    """Each environment plays a fixed number of episodes, so short ones are not favoured."""

    def __init__(
        self,
        env: Env | HostEnv,
        policy: Policy,
        placement: Placement,
        param_shapes: PolicyParams,
        episodes: int,
        max_envs: int = MAX_EVAL_ENVS,
    ) -> None:
        if isinstance(env, HostEnv):
            max_envs = min(max_envs, MAX_SIMULATORS, policy.settings.num_envs)
        rounds = ceil_div(episodes, max_envs)
        self.placement, self.episodes, self.width = placement, episodes, ceil_div(episodes, rounds)
        self._envs = open_batch(env, self.width)
        try:
            play = partial(_play, self._envs, policy, rounds)
            self._lowered = placement.lower(play, param_shapes, *_request([0], 0, 0, "greedy"))
        except BaseException:
            self.close()
            raise
        self._compiled: Future[Compiled] | None = None

    @classmethod
    def of_run(
        cls,
        plan: Plan,
        env: Env | HostEnv,
        policy: Policy,
        placement: Placement,
        param_shapes: PolicyParams,
    ) -> Self:
        episodes = plan.eval_episodes or 1
        return cls(env, policy, placement, param_shapes, episodes, plan.eval_width)

    def start_compiling(self) -> Future[Compiled]:
        if self._compiled is None:
            self._compiled = compile_in_background(self._lowered, "low")
        return self._compiled

    def wait(self) -> Compiled:
        return self.start_compiling().result()

    def play(
        self,
        params: PolicyParams,
        seeds: Iterable[int],
        stream: int = FINAL_STREAM,
        episodes: int | None = None,
        acting: str | Sequence[str] = "greedy",
    ) -> Played:
        """Play with `params`, which are NumPy arrays [member, ...]. `episodes` asks for fewer.

        `acting` is one of the `_WAYS`, or one for each member. The same program plays them all.
        """
        episodes = episodes or self.episodes
        request = _request(seeds, stream, ceil_div(episodes, self.width), acting)
        with explaining_exhaustion():
            played = self.placement.get(self.wait()(*self.placement.put((params, *request))))
        rows = played[0][0].size
        return Played(*(x.reshape(len(x), rows, *x.shape[3:])[:, :episodes] for x in played))

    def close(self) -> None:
        self._envs.close()


def _request(
    seeds: Iterable[int], stream: int, rounds: int, acting: str | Sequence[str]
) -> tuple[np.ndarray, ...]:
    """Each member's seed, its stream, how many episodes each environment plays, and its way."""
    each = np.fromiter(seeds, np.int32)
    ways = np.fromiter(map(_WAYS.index, np.broadcast_to(acting, each.shape)), np.int32)
    return each, np.full(len(each), stream, np.uint32), np.full_like(each, rounds), ways


def _play(
    envs: EnvBatch,
    policy: Policy,
    max_rounds: int,
    params: PolicyParams,
    *request: Array,
) -> tuple[Array, ...]:
    (seeds, streams, _, ways), rounds = request, request[2][0]
    step = partial(jax.vmap(partial(_step, envs, policy)), ways, params)

    # The loop stays outside vmap: a host callback cannot run under a batched condition.
    def unfinished(carry: tuple[Array, _EvalState]) -> Array:
        return (carry[0] // rounds < envs.spec.max_steps) & (carry[1].finished < rounds).any()

    states = jax.vmap(partial(_start, envs, policy, max_rounds))(seeds, streams)
    start = (jnp.int32(0), states)
    _, states = jax.lax.while_loop(unfinished, lambda c: (c[0] + 1, step(c[1])), start)
    return states.results


def _start(
    envs: EnvBatch, policy: Policy, max_rounds: int, seed: Array, stream: Array
) -> _EvalState:
    key, reset_key = jax.random.split(evaluation_key(seed, stream))
    env_state, observation = envs.reset(reset_key)
    env_state = for_seed(envs, env_state, seed)
    zeros = jnp.zeros((max_rounds, envs.num_envs), jnp.float32)
    metrics = jnp.zeros((*zeros.shape, 2 * len(envs.spec.metrics)), jnp.float32)
    results = zeros, zeros.astype(bool), zeros.astype(bool), zeros, metrics
    tally = MetricTally.empty(envs.spec, envs.num_envs)
    memory = policy.initial_memory((envs.num_envs,))
    finished = zeros[0].astype(jnp.int32)
    return _EvalState(
        key, env_state, observation, memory, zeros[0], zeros[0], finished, results, tally
    )


def _step(
    envs: EnvBatch, policy: Policy, way: Array, params: PolicyParams, state: _EvalState
) -> _EvalState:
    key, act_key, env_key = jax.random.split(state.key, 3)
    obs = state.observation
    given = obs.agents, obs.action_mask, obs.alive, envs.neighbours(state.env_state)
    memory, wanted = policy.step(params, state.memory, *given)
    greedy, sampled = wanted.for_env(wanted.mode()), wanted.for_env(wanted.sample(act_key))
    actions = jax.lax.select_n(
        way, greedy, sampled, random_actions(act_key, envs.spec, obs.action_mask)
    )
    env_state, step = envs.step(env_key, state.env_state, actions)
    ended = step.outcome.terminated | step.outcome.truncated
    total = state.return_so_far + step.outcome.reward
    weights = np.linspace(1, 2, envs.spec.state_size, dtype=np.float32)
    fingerprint = state.fingerprint_so_far + jnp.abs(obs.state) @ weights
    ends_now = ended & (jnp.arange(len(state.results[0]))[:, None] == state.finished)
    *earlier, metrics = state.results
    if (tally := state.metric_tally) is not None:
        assert step.metrics is not None
        tally, scores = tally.add(step.metrics, ended)
        metrics = jnp.where(ends_now[..., None], scores, metrics)
    latest = [total, step.outcome.won, ~step.aborted, fingerprint]
    results = (*jax.tree.map(partial(jnp.where, ends_now), latest, earlier), metrics)
    memory, total, fingerprint = (reset_where(each, ended) for each in (memory, total, fingerprint))
    finished = state.finished + ended
    return _EvalState(
        key, env_state, step.observation, memory, total, fingerprint, finished, results, tally
    )

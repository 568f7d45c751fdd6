"""Uniformly random play: for checks, for baselines, and to time a simulator alone."""

import contextlib
import itertools
import math
import time
from collections.abc import Iterator

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.batch import open_batch
from cora_envs.metrics import MetricTally
from cora_envs.protocol import (
    LONG_EPISODE,
    BatchStep,
    Env,
    EnvBatch,
    EnvSpec,
    EnvState,
    HostEnv,
    Observation,
)
from cora_envs.reading import reading_of
from cora_envs.reading.survey import Chunk, Survey, chunk_steps

MAX_COPIES, _MAX_SIMULATORS = 64, 8
_MOST_FLOATS = 2**20


def random_actions(key: Array, spec: EnvSpec, action_mask: Array) -> Array:
    """Uniform among those that a bool [..., agent, action_size] mask allows.

    They are int32 [..., agent], or float32 [..., agent, action_size] in [-1, 1].
    """
    chex.assert_shape(action_mask, (..., spec.num_agents, spec.action_size))
    noise = jax.random.uniform(key, action_mask.shape, jnp.float32, -1, 1)
    if spec.continuous:
        return noise * action_mask
    return jnp.where(action_mask, noise, -2).argmax(-1).astype(jnp.int32)


def random_rollout(envs: EnvBatch, steps: int, key: Array) -> BatchStep:
    """Reset the batch and play `steps` steps. The arrays are [time, env, ...]."""
    keys = jax.random.split(key, (steps + 1, 2))
    return _rollout_from(envs, *envs.reset(keys[0, 0]), keys[1:])[1]


def play_randomly(env: Env | HostEnv, copies: int, steps: int, seed: int = 0) -> BatchStep:
    """`random_rollout` on a batch of its own. The arrays are NumPy's, [time, env, ...]."""
    with contextlib.closing(open_batch(env, copies)) as envs:
        play = jax.jit(lambda key: random_rollout(envs, steps, key))
        return jax.device_get(play(jax.random.PRNGKey(seed)))


def usual_episodes(env: Env | HostEnv, limit: int | None = None) -> int:
    """How many a check plays: fewer where they are slow, long or large."""
    spec = env.spec
    is_slow = isinstance(env, HostEnv) or min(spec.max_steps, limit or math.inf) > LONG_EPISODE
    fitting = _MOST_FLOATS // (spec.num_agents * spec.obs_size + spec.state_size)
    return max(2, min(16 if is_slow else 128, fitting))


def survey(env: Env | HostEnv, episodes: int, least_steps: int, most_steps: float) -> Survey:
    """Play an environment whose spec is complete, in a batch as training would."""
    rounds = math.ceil(episodes / (_MAX_SIMULATORS if isinstance(env, HostEnv) else MAX_COPIES))
    found = Survey(env.spec, reading_of(env).agents, math.ceil(episodes / rounds), episodes)
    with contextlib.closing(open_batch(env, found.copies)) as envs:
        found.play(random_chunks(envs), least_steps, most_steps)
    return found


def random_chunks(envs: EnvBatch) -> Iterator[Chunk]:
    """Play on for as long as the caller asks."""
    steps = chunk_steps(envs.spec, envs.num_envs)
    tally, scores = MetricTally.empty(envs.spec, envs.num_envs), None

    def play(state: EnvState, obs: Observation, index: Array) -> tuple[EnvState, BatchStep]:
        keys = jax.random.split(jax.random.fold_in(jax.random.PRNGKey(1), index), (steps, 2))
        return _rollout_from(envs, state, obs, keys)

    def start(key: Array) -> tuple[EnvState, Observation]:
        # Without weak types, which a step would change.
        return jax.tree.map(
            lambda x: x.astype(x.dtype) if jax.typeof(x).weak_type else x, envs.reset(key)
        )

    state, obs = jax.jit(start)(jax.random.PRNGKey(0))
    obs = jax.device_get(obs)
    compiled = jax.jit(play).lower(state, obs, np.int32(0)).compile()
    for index in itertools.count():
        started = time.perf_counter()
        state, played = compiled(state, obs, np.int32(index))
        played = jax.device_get(played)
        seconds = time.perf_counter() - started
        next_obs = played.observation
        acted_on = jax.tree.map(lambda x, xs: np.concatenate([x[None], xs[:-1]]), obs, next_obs)
        obs = jax.tree.map(lambda xs: xs[-1], next_obs)
        if tally is not None:
            ended = played.outcome.terminated | played.outcome.truncated
            tally, scores = jax.device_get(_tallied(tally, played.metrics, ended))
        yield Chunk(acted_on, played, seconds, scores)


@jax.jit
def _tallied(tally: MetricTally, metrics: Array, ended: Array) -> tuple[MetricTally, Array]:
    return jax.lax.scan(lambda tally, step: tally.add(*step), tally, (metrics, ended))


def _rollout_from(
    envs: EnvBatch, state: EnvState, obs: Observation, keys: Array
) -> tuple[EnvState, BatchStep]:
    """`keys` [time, 2] are for the steps and for the actions."""

    def advance(carry: tuple[EnvState, Array], keys: Array) -> tuple[tuple, BatchStep]:
        state, action_mask = carry
        state, step = envs.step(keys[0], state, random_actions(keys[1], envs.spec, action_mask))
        return (state, step.observation.action_mask), step

    (state, _), steps = jax.lax.scan(advance, (state, obs.action_mask), keys)
    return state, steps

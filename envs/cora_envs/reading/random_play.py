"""Uniformly random play: for checks, for baselines, and to time a simulator alone."""

import contextlib
import itertools
import time
from collections.abc import Iterator
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.batch import open_batch
from cora_envs.protocol import BatchStep, Env, EnvBatch, EnvSpec, EnvState, HostEnv, Observation


class RandomChunk(NamedTuple):
    """Some consecutive steps of random play, as NumPy arrays [time, env, ...]."""

    acted_on: Observation
    steps: BatchStep
    seconds: float
    """The time that they took, without compiling."""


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


def random_chunks(envs: EnvBatch, steps: int) -> Iterator[RandomChunk]:
    """Play on for as long as the caller asks, `steps` steps at a time."""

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
        yield RandomChunk(acted_on, played, seconds)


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

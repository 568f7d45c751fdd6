"""Uniformly random play: for checks, for baselines, and to time a simulator alone."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.batch import open_batch
from cora_envs.protocol import BatchStep, Env, EnvBatch, EnvSpec, HostEnv


def random_actions(key: Array, spec: EnvSpec, action_mask: Array) -> Array:
    noise = jax.random.uniform(key, action_mask.shape, jnp.float32, -1, 1)
    if spec.continuous:
        return noise * action_mask
    return jnp.where(action_mask, noise, -2).argmax(-1).astype(jnp.int32)


def random_rollout(envs: EnvBatch, steps: int, key: Array) -> BatchStep:
    """Arrays [time, env, ...]."""

    def advance(carry: tuple[Any, Array], keys: Array) -> tuple[Any, BatchStep]:
        state, step = envs.step(keys[0], carry[0], random_actions(keys[1], envs.spec, carry[1]))
        return (state, step.observation.action_mask), step

    keys = jax.random.split(key, (steps + 1, 2))
    state, seen = envs.reset(keys[0, 0])
    return jax.lax.scan(advance, (state, seen.action_mask), keys[1:])[1]


def play_randomly(env: Env | HostEnv, copies: int, steps: int, seed: int = 0) -> BatchStep:
    """NumPy arrays [time, env, ...]."""
    with contextlib.closing(open_batch(env, copies)) as envs:
        play = jax.jit(lambda key: random_rollout(envs, steps, key))
        return jax.device_get(play(jax.random.PRNGKey(seed)))

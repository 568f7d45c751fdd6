"""Uniformly random play: for checks, for baselines, and to time a simulator alone."""

import contextlib
import copy
import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.batch import open_batch
from cora_envs.protocol import BatchStep, Env, EnvBatch, EnvSpec, EnvState, HostEnv, Observation
from cora_envs.reading import Reading, probe, reading_of
from cora_envs.reading.survey import Chunk, Survey, chunk_steps
from cora_envs.tally import MetricTally

_MAX_COPIES, _MAX_SIMULATORS = 64, 8
_PROBE_COPIES = 8
_NEVER = 2**30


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


def survey(env: Env | HostEnv, episodes: int, least_steps: int) -> Survey:
    """Play an environment whose spec is complete, in a batch as training would."""
    rounds = math.ceil(episodes / (_MAX_SIMULATORS if isinstance(env, HostEnv) else _MAX_COPIES))
    found = Survey(env.spec, reading_of(env).agents, math.ceil(episodes / rounds), episodes)
    with contextlib.closing(open_batch(env, found.copies)) as envs:
        found.play(random_chunks(envs), least_steps)
    return found


def played_for_probe(env: Env, draft: Reading, declared: probe.Declared) -> Survey:
    """For an adapter in JAX, whose spec is still a draft."""
    chunks = random_chunks(open_batch(env, _PROBE_COPIES))
    return probe.play(env.spec, draft, declared, _PROBE_COPIES, chunks)


def without_limit(env: Any, names: Sequence[str], ends: Callable[..., Array], *step: Any) -> Any:
    """A copy of a simulator that has no step limit in the attributes `names`.

    None if there can be none. `ends(env, *step)` says whether an example step ends an episode.
    """

    def limited(limit: int | np.ndarray) -> Any:
        other = copy.copy(env)
        for name in names:
            if getattr(env, name, None) is not None:
                setattr(other, name, limit)
        return other

    def shape_with(limit: int | np.ndarray) -> tuple[int, ...] | None:
        try:
            return jax.eval_shape(lambda *step: ends(limited(limit), *step), *step).shape
        except Exception:  # Such as an array whose size is the limit.
            return None

    # A step that takes two limits in its stride does not read them, and keeps its own elsewhere.
    usual = shape_with(_NEVER)
    return limited(_NEVER) if usual not in (None, shape_with(np.full(2, _NEVER))) else None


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

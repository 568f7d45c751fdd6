"""Collecting experience, and counting the episodes that finish in it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.batch import draw_ahead
from cora_envs.metrics import MetricTally, count_of, metric_columns
from cora_envs.protocol import EnvBatch, EnvSpec, Observation, Outcome
from cora_jax.learning import Metrics
from cora_jax.learning.distributions import ActionDistribution
from cora_jax.learning.networks.layers import reset_where, where_leading
from cora_jax.ppo.policy import Policy, PolicyParams

_SMALL = 8_192
"""The most elements in an array that is packed. For a larger one, the copy would matter."""
_WORDS = ("float32", "int32", "uint32")
_BYTES = ("bool", "uint8")


class Episodes(NamedTuple):
    """Where every environment stands between rollouts."""

    env_state: Any
    """Whatever the environment keeps."""
    observation: Observation
    memory: Array
    """[env, agent, width]: the actors' memory."""
    return_so_far: Array
    """[env]."""
    metric_tally: MetricTally | None = None


class Seen(NamedTuple):
    """What a critic sees of a step. Arrays are [time, env, ...]."""

    state: Array
    agents: Array | None = None
    """The observations. Only where they are asked for, since they double those that are kept."""
    alive: Array | None = None
    neighbours: Array | None = None


class Rollout(NamedTuple):
    """Arrays are [time, env, ...]."""

    observation: Observation
    distribution: ActionDistribution
    actions: Array
    outcome: Outcome
    """Its reward includes any shaping."""
    reached: Seen
    """What the step led to, before any reset. At an episode's end, nobody has died in it."""
    return_so_far: Array
    """The episode's return up to and with this step, without shaping."""
    aborted: Array
    """bool: the simulator lost the episode."""
    agent_rewards: Array | None = None
    """[..., agent], with any shaping, if the task gives them."""
    neighbours: Array | None = None
    """int32 [..., agent, slot], if the task names them."""
    env_metrics: Array | None = None
    """[..., column]: the task's own metrics for an episode that ends here, if it has any."""
    actor_features: Array | None = None
    """[..., agent, size]: the actors' last hidden layer, where it is asked for."""
    entities: Array | None = None
    """[..., agent, size]: the entities' features, if the actors read them. They are costly."""

    @property
    def ended(self) -> Array:
        return self.outcome.terminated | self.outcome.truncated


def start_episodes(key: Array, envs: EnvBatch, policy: Policy) -> Episodes:
    env_state, observation = envs.reset(key)
    memory = policy.initial_memory((envs.num_envs,))
    returns = jnp.zeros(envs.num_envs, jnp.float32)
    tally = MetricTally.empty(envs.spec, envs.num_envs)
    return Episodes(env_state, observation, memory, returns, tally)


def collect(
    key: Array,
    envs: EnvBatch,
    policy: Policy,
    params: PolicyParams,
    episodes: Episodes,
    steps: int,
    keep_reached: bool = False,
    keep_features: bool = False,
) -> tuple[Episodes, Rollout]:
    """Sample `steps` steps in every environment, continuing `episodes`."""
    keys = jax.random.split(key, (steps, 2))
    noises, step_envs = draw_ahead(envs, keys[:, 1])

    def advance(episodes: Episodes, drawn: tuple[Array, Any]) -> tuple[Episodes, Rollout]:
        obs, (action_key, noise) = episodes.observation, drawn
        neighbours = envs.neighbours(episodes.env_state) if policy.communicates else None
        inputs = policy.actor_inputs(params, obs.agents, obs.alive, neighbours)
        memory, distribution, features = policy.step_on_inputs(
            params, episodes.memory, inputs, obs.action_mask
        )
        actions = distribution.sample(action_key)
        env_state, step = step_envs(noise, episodes.env_state, distribution.for_env(actions))
        total = episodes.return_so_far + step.outcome.reward
        record = Rollout(
            obs,
            distribution,
            actions,
            step.shaped_outcome,
            Seen(step.reached_state),
            total,
            step.aborted,
            step.shaped_agent_rewards,
            step.neighbours,
        )
        if policy.actor_encoder.entities:
            record = record._replace(entities=cast(Array, inputs))
        if keep_features:
            record = record._replace(actor_features=features)
        if keep_reached:
            alive = jnp.where(record.ended[:, None], obs.alive, step.observation.alive)
            near = envs.neighbours(env_state)
            if near is not None:  # The end of an episode has none of its own.
                near = where_leading(record.ended, cast(Array, step.neighbours), near)
            reached = Seen(step.reached_state, step.reached_obs, alive, near)
            record = record._replace(reached=reached)
        memory, total = reset_where(memory, record.ended), reset_where(total, record.ended)
        if (tally := episodes.metric_tally) is not None:
            assert step.metrics is not None
            tally, scores = tally.add(step.metrics, record.ended)
            record = record._replace(env_metrics=scores)
        return Episodes(env_state, step.observation, memory, total, tally), record

    scan: Callable[..., tuple[Episodes, Rollout]] = (
        jax.lax.scan if jax.default_backend() == "cpu" else _packed_scan
    )
    return scan(advance, episodes, (keys[:, 0], noises))


def episode_totals(rollout: Rollout) -> Metrics:
    """Sums over the episodes that finished, so that rates can be taken over any span."""
    finished = rollout.ended & ~rollout.aborted
    return {
        "episodes": finished.sum(dtype=jnp.float32),
        "return_sum": jnp.where(finished, rollout.return_so_far, 0).sum(),
        "win_sum": (finished & rollout.outcome.won).sum(dtype=jnp.float32),
    }


def env_metric_totals(rollout: Rollout, spec: EnvSpec) -> Metrics:
    """For each of the task's own metrics, a sum and a count over the episodes that have it."""
    if rollout.env_metrics is None:
        return {}
    counted = (rollout.ended & ~rollout.aborted)[..., None] & ~jnp.isnan(rollout.env_metrics)
    sums = jnp.where(counted, rollout.env_metrics, 0).sum((0, 1))
    counts = counted.sum((0, 1), jnp.float32)
    totals: Metrics = {}
    for index, column in enumerate(metric_columns(spec.metrics)):
        totals |= {column: sums[index], count_of(column): counts[index]}
    return totals


def _packed_scan(
    step: Callable[[Episodes, Any], tuple[Episodes, Rollout]], carry: Episodes, xs: Any
) -> tuple[Episodes, Rollout]:
    """`lax.scan`, bit for bit, with the small arrays of the carry and of the outputs packed.

    On an accelerator, each array that a step writes costs a kernel launch.
    """

    def packed_step(packed: _Packed, x: Any) -> tuple[_Packed, _Packed]:
        carry, outputs = step(_unpack(packed), x)
        return _pack(carry), _pack(outputs)

    last, outputs = jax.lax.scan(packed_step, _pack(carry), xs)
    return _unpack(last), _unpack(outputs)


@jax.tree_util.register_dataclass
@dataclass
class _Packed:
    words: Array
    others: list[Array]
    layout: tuple[Any, tuple[tuple[tuple[int, ...], str] | None, ...]] = field(
        metadata={"static": True}
    )
    """The tree's structure, and each leaf's shape and dtype, or None if it is among `others`."""


def _pack(tree: object) -> _Packed:
    leaves, structure = jax.tree.flatten(tree)
    words, others, kinds = [jnp.zeros(0, jnp.uint32)], [], []
    for leaf in map(jnp.asarray, leaves):
        dtype = str(leaf.dtype)
        small = dtype in _WORDS + _BYTES and 0 < leaf.size <= _SMALL
        kinds.append((leaf.shape, dtype) if small else None)
        if small:
            words.append((leaf.view if dtype in _WORDS else leaf.astype)(jnp.uint32).ravel())
        else:
            others.append(leaf)
    return _Packed(jnp.concatenate(words), others, (structure, tuple(kinds)))


def _unpack(packed: _Packed) -> Any:
    structure, kinds = packed.layout
    leaves, others, end = [], iter(packed.others), 0
    for kind in kinds:
        if kind is None:
            leaves.append(next(others))
            continue
        shape, dtype = kind
        start, end = end, end + math.prod(shape)
        words = packed.words[..., start:end].reshape(*packed.words.shape[:-1], *shape)
        leaves.append((words.view if dtype in _WORDS else words.astype)(dtype))
    return jax.tree.unflatten(structure, leaves)

"""Finding the first thing from the environment that cannot be right, and saying where it was."""

from collections.abc import Iterator, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.errors import UsageError
from cora_envs.protocol import Observation
from cora_jax.credit.neighbours import are_sound
from cora_jax.learning import Metrics
from cora_jax.ppo.rollout import Rollout

METRICS = ("fault_time", "fault_env", "fault_source")


def first_fault(rollout: Rollout, following: Observation) -> Metrics:
    """The time, environment and source of the first number that is not finite, or wrong neighbour.

    The sources are each agent's observation, the state, the reward, and then each agent's
    neighbours; -1 stands for none. `following` is the observation [env, ...] after the rollout.
    """

    def joined(first: Array, then: Array) -> Array:
        return jnp.concatenate([_finite_rows(first), _finite_rows(then)])

    obs, rewards = rollout.observation, rollout.outcome.reward[..., None]
    agents = joined(obs.agents, following.agents[None])
    # The state that a step reached counts with the next step, so its agents are named first.
    states = joined(obs.state, following.state[None]) & joined(obs.state[:1], rollout.reached.state)
    team = jnp.stack([states, joined(rewards, jnp.zeros_like(rewards[:1]))], -1)
    finite = jnp.concatenate([agents, team], -1)
    if rollout.neighbours is not None:
        sound = are_sound(rollout.neighbours) | ~obs.alive
        finite = jnp.concatenate([finite, jnp.concatenate([sound, jnp.ones_like(sound[:1])])], -1)
    time, env, source = jnp.unravel_index(finite.argmin(), finite.shape)
    return dict(zip(METRICS, (time, env, jnp.where(finite.all(), -1, source)), strict=True))


def _finite_rows(x: Array) -> Array:
    """bool [...] for `x` [..., size]. A product with tiny numbers cannot overflow, and is quick."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return jnp.ones(x.shape[:-1], bool)
    return jnp.isfinite(x @ jnp.full(x.shape[-1], 1e-12, x.dtype))


def described_faults(
    metrics: Mapping[str, np.ndarray], agents: list[str], earlier_steps: int, rollout_steps: int
) -> Iterator[tuple[int, str]]:
    """Each faulty member with a description of its first fault.

    `metrics` are arrays [member, update], which begin after `earlier_steps` of each environment.
    Wrong neighbours raise an error, since no later number would show the harm that they do.
    """
    times, envs, sources = (metrics[name].astype(int) for name in METRICS)
    names = [
        *(f"the observation of {agent}" for agent in agents),
        "the critics' observation",
        "the reward",
    ]
    are_neighbours = sources >= len(names)
    faulty = are_neighbours if are_neighbours.any() else sources >= 0
    for member in np.flatnonzero(faulty.any(1)).tolist():
        at = member, int(faulty[member].argmax())
        step = earlier_steps + at[1] * rollout_steps + times[at] + 1
        place = f"at step {step:,} of environment {envs[at]}"
        if are_neighbours[at]:
            raise UsageError(
                f"The neighbours of {agents[sources[at] - len(names)]} were wrong {place}. A slot "
                "must hold another agent's index, counted from 0, and none twice; or -1 if empty."
            )
        yield member, f"{names[sources[at]]} was not finite {place}"

"""PPO's clipped update of the actors: together, or one after another as in HAPPO."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from cora_jax.learning import Metrics, Params, Scalar
from cora_jax.learning.fit import Learner, Schedule, fit
from cora_jax.learning.moments import masked_mean
from cora_jax.learning.networks.images import Inputs
from cora_jax.learning.networks.torsos import Team
from cora_jax.ppo.policy import Policy
from cora_jax.settings import Hyper

Actors = Learner[Params]


class ActorBatch(NamedTuple):
    """Arrays are [time, env, agent, ...]; without the agent axis for a single actor."""

    memory: Array
    inputs: Inputs | Team
    action_mask: Array
    ended: Array
    alive: Array
    actions: Array
    log_prob: Array
    advantages: Array


def clipped_surrogate(ratio: Array, advantages: Array, clip: Scalar) -> Array:
    """min(r A, clip(r, 1 - ε, 1 + ε) A), for ratios r and advantages A of one shape."""
    chex.assert_equal_shape([ratio, advantages])
    return jnp.minimum(ratio * advantages, jnp.clip(ratio, 1 - clip, 1 + clip) * advantages)


def log_ratio_and_entropy(policy: Policy, actor: Params, batch: ActorBatch) -> tuple[Array, Array]:
    """log π(a)/π_old(a), which is 0 for the dead, and the entropy of π."""
    distribution = policy.unroll(
        actor, batch.memory[0], batch.inputs, batch.action_mask, batch.ended
    )
    log_ratio = jnp.where(batch.alive, distribution.log_prob(batch.actions) - batch.log_prob, 0)
    # Far outside the clipping range anyway; the bound only keeps exp finite.
    return jnp.minimum(log_ratio, 20.0), distribution.entropy()


def actor_loss(
    policy: Policy, actor: Params, batch: ActorBatch, hyper: Hyper
) -> tuple[Array, Metrics]:
    """-E[clipped surrogate] - entropy weight · E[H(π)], over the living agents."""
    log_ratio, entropy = log_ratio_and_entropy(policy, actor, batch)
    ratio = jnp.exp(log_ratio)
    gain = masked_mean(clipped_surrogate(ratio, batch.advantages, hyper.clip), batch.alive)
    entropy = masked_mean(entropy, batch.alive)
    metrics = {"entropy": entropy, "approx_kl": masked_mean(ratio - 1 - log_ratio, batch.alive)}
    return -gain - hyper.entropy * entropy, metrics


def _improve(
    key: Array, policy: Policy, actor: Actors, batch: ActorBatch, hyper: Hyper
) -> tuple[Actors, Metrics]:
    settings = policy.settings
    return fit(
        key,
        actor,
        lambda params, minibatch: actor_loss(policy, params, minibatch, hyper),
        batch,
        Schedule(settings.epochs, settings.minibatches, settings.recurrent, settings.muon_actors),
        hyper.actor_lr,
        hyper.max_grad_norm,
    )


def update_together(
    key: Array, policy: Policy, actors: Actors, batch: ActorBatch, hyper: Hyper
) -> tuple[Actors, Metrics]:
    """Update the shared actor on every agent's steps, or each actor on its own agent's."""
    if policy.settings.share_parameters:
        return _improve(key, policy, actors, batch, hyper)
    actors, metrics = jax.vmap(
        lambda actor, own: _improve(key, policy, actor, own, hyper), in_axes=(0, 2)
    )(actors, batch)
    return actors, jax.tree.map(jnp.mean, metrics)


def update_in_turn(
    key: Array, policy: Policy, actors: Actors, batch: ActorBatch, hyper: Hyper
) -> tuple[Actors, Metrics]:
    """HAPPO: in random order, each advantage weighted by the ratios of those already updated."""
    order_key, fit_key = jax.random.split(key)
    n = policy.spec.num_agents

    def take_turn(
        carry: tuple[Actors, Array], agent: Array
    ) -> tuple[tuple[Actors, Array], Metrics]:
        actors, factor = carry
        own = jax.tree.map(lambda x: x[:, :, agent], batch)
        # The factor is positive, so it can move inside the surrogate's minimum.
        own = own._replace(advantages=own.advantages * factor)
        actor = jax.tree.map(lambda x: x[agent], actors)
        actor, metrics = _improve(jax.random.fold_in(fit_key, agent), policy, actor, own, hyper)
        factor *= jnp.exp(log_ratio_and_entropy(policy, actor.params, own)[0])
        return (jax.tree.map(lambda x, new: x.at[agent].set(new), actors, actor), factor), metrics

    start = (actors, jnp.ones_like(batch.advantages[..., 0]))
    (actors, _), metrics = jax.lax.scan(take_turn, start, jax.random.permutation(order_key, n))
    return actors, jax.tree.map(jnp.mean, metrics)

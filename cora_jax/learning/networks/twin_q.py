"""Twin critics Q(s, a) with target networks. Their outputs follow the scale of their targets."""

from typing import NamedTuple, cast

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax import Array

from cora_jax.learning import Metrics, Params
from cora_jax.learning.fit import Learner, Schedule, fit, new_learner
from cora_jax.learning.moments import UnitFreeMoments, safe_divide
from cora_jax.learning.networks.entities import EntityFeatures, EntityPooling
from cora_jax.learning.networks.layers import dense
from cora_jax.settings import Hyper, Settings

_STATISTICS_WINDOW = 100
"""The targets' mean and variance are those of about so many updates."""
_TARGET_RATE = 0.04
"""The Polyak rate τ of the target networks, for each gradient step."""


class _Q(nn.Module):
    width: int
    entities: EntityFeatures | None
    entity_size: int

    @nn.compact
    def __call__(self, states: Array, actions: Array) -> Array:
        """Q [...] of `states` [..., size] and `actions` [..., agent, size], which broadcast."""
        if self.entities:
            states = states.reshape(*states.shape[:-1], self.entities.agents, -1)
            # The name is the one that checkpoints have.
            pooling = EntityPooling(self.entities, self.entity_size, name="EntityEncoder_0")
            states = pooling.encode(states)[0]
        else:
            actions = actions.reshape(*actions.shape[:-2], -1)
        x = dense(self.width, 1.0)(states) + dense(self.width, 1.0, use_bias=False)(actions)
        # On a CPU, a learned gain or a third axis would double the cost of the norms.
        norm, batch = nn.LayerNorm(use_bias=False, use_scale=False), x.shape[:-1]
        rows = nn.relu(norm(x.reshape(-1, self.width)))
        if self.entities:
            rows, batch = rows.reshape(-1, *x.shape[-2:]).mean(1), batch[:-1]
        rows = nn.relu(norm(dense(self.width)(rows)))
        head = nn.Dense(1, kernel_init=nn.initializers.normal(0.01), name="head")
        return head(rows).reshape(batch)


class Twins(NamedTuple):
    learner: Learner[list[Params]]
    target_params: list[Params]
    moments: UnitFreeMoments
    """The statistics of recent targets. The networks predict returns standardised by them."""


class QBatch(NamedTuple):
    """What the twins learn from. Arrays are [time, sequence, ...]."""

    states: Array
    actions: Array
    """[..., agent, action_size]."""
    targets: Array
    valid: Array
    """bool: whether the step counts."""


class TwinQ:
    def __init__(self, settings: Settings, entities: EntityFeatures | None = None) -> None:
        """With `entities`, a state is each agent's, and the first layer takes one at a time."""
        self.muon = settings.muon
        self._network = _Q(settings.hidden_size, entities, settings.entity_size)

    def init(self, key: Array, state: Array, actions: Array) -> Twins:
        """From one example: a `state` [size] and `actions` [agent, action_size]."""
        params: list[Params] = [
            self._network.init(each, state, actions)["params"] for each in jax.random.split(key)
        ]
        learner = new_learner(params, self.muon)
        return Twins(learner, jax.tree.map(jnp.copy, params), UnitFreeMoments.empty())

    def normalized_values(self, params: list[Params], states: Array, actions: Array) -> Array:
        """(Q(s, a) - mean) / scale as [twin, ...], by the statistics in `Twins.moments`.

        `states` [..., size] broadcast against `actions` [..., agent, action_size].
        """
        values = [self._network.apply({"params": twin}, states, actions) for twin in params]
        return jnp.stack(cast(list[Array], values))

    def learn(
        self, key: Array, twins: Twins, batch: QBatch, schedule: Schedule, hyper: Hyper
    ) -> tuple[Twins, Metrics]:
        """Regress both twins on the targets, then move the target networks towards them."""
        chex.assert_equal_shape([batch.targets, batch.valid])
        twins = _rescaled(twins, batch.targets, batch.valid)

        def loss(params: list[Params], minibatch: QBatch) -> tuple[Array, Metrics]:
            values = self.normalized_values(params, minibatch.states, minibatch.actions)
            error = jnp.mean(minibatch.valid * (values - minibatch.targets) ** 2)
            return error, {"credit_loss": error}

        batch = batch._replace(targets=twins.moments.normalize(batch.targets))
        learner, metrics = fit(
            key, twins.learner, loss, batch, schedule, hyper.credit_lr, hyper.max_grad_norm
        )
        rate = 1 - (1 - _TARGET_RATE) ** (schedule.epochs * schedule.minibatches)
        target_params = optax.incremental_update(learner.params, twins.target_params, rate)
        return Twins(learner, target_params, twins.moments), metrics


def _rescaled(twins: Twins, targets: Array, valid: Array) -> Twins:
    """Update the targets' statistics, and change the heads so that Q stays the same (PopArt)."""
    old = twins.moments
    recent = jnp.minimum(old.seen, _STATISTICS_WINDOW * targets.size)
    new = old._replace(seen=recent).update(targets, valid)
    # Until the targets vary there is no scale, and the heads stay as they are.
    factor = jnp.where(old.scale * new.scale > 0, safe_divide(old.scale, new.scale), 1)
    shift = jnp.where(old.scale > 0, new.normalize(old.mean), 0)

    def rescale(params: Params) -> Params:
        kernel, bias = params["head"]["kernel"], params["head"]["bias"]
        return {**params, "head": {"kernel": factor * kernel, "bias": factor * bias + shift}}

    learner = twins.learner._replace(params=[rescale(each) for each in twins.learner.params])
    return Twins(learner, [rescale(each) for each in twins.target_params], new)

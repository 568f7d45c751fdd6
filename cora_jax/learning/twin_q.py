"""Twin critics Q(s, a) with slow copies, whose outputs follow the scale of their targets."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax import Array

from cora_jax.learning.fit import Learner, Metrics, Schedule, fit
from cora_jax.learning.layers import dense
from cora_jax.learning.moments import UnitFreeMoments, divided
from cora_jax.settings import Hyper

_REMEMBERED_UPDATES = 100
_SLOW_RATE = 0.04
"""For each gradient step."""


class _Q(nn.Module):
    width: int

    @nn.compact
    def __call__(self, states: Array, actions: Array) -> Array:
        """`states` [..., size] broadcast against `actions` [..., agent, size]."""
        actions = actions.reshape(*actions.shape[:-2], -1)
        x = dense(self.width, 1.0)(states) + dense(self.width, 1.0, use_bias=False)(actions)
        # On a CPU, a learned gain or a third axis would double the cost of the norms.
        norm, rows = nn.LayerNorm(use_bias=False, use_scale=False), x.reshape(-1, self.width)
        rows = nn.relu(norm(dense(self.width)(nn.relu(norm(rows)))))
        head = nn.Dense(1, kernel_init=nn.initializers.normal(0.01), name="head")
        return head(rows).reshape(x.shape[:-1])


class Twins(NamedTuple):
    learner: Learner
    slow: Any
    moments: UnitFreeMoments
    """Of recent targets: the units that the networks predict in."""


@dataclass(frozen=True)
class TwinQ:
    width: int
    muon: bool = False

    def init(self, key: Array, state: Array, actions: Array) -> Twins:
        params = [_Q(self.width).init(k, state, actions)["params"] for k in jax.random.split(key)]
        learner = Learner.new(params, self.muon)
        return Twins(learner, jax.tree.map(jnp.copy, params), UnitFreeMoments.empty())

    def standardised(self, params: Any, states: Array, actions: Array) -> Array:
        """[twin, ...], in the units of `Twins.moments`."""
        each: list[Any] = [_Q(self.width).apply({"params": p}, states, actions) for p in params]
        return jnp.stack(each)

    def learn(
        self, key: Array, twins: Twins, data: tuple[Array, ...], schedule: Schedule, hyper: Hyper
    ) -> tuple[Twins, Metrics]:
        """`data` is states, actions, targets and whether each counts, all [time, env, ...]."""
        states, actions, targets, counts = data
        twins = _rescaled(twins, targets, counts)

        def loss(params: Any, minibatch: tuple[Array, ...]) -> tuple[Array, Metrics]:
            states, actions, targets, counts = minibatch
            error = jnp.mean(counts * (self.standardised(params, states, actions) - targets) ** 2)
            return error, {"credit_loss": error}

        data = (states, actions, twins.moments.normalize(targets), counts)
        learner, metrics = fit(
            key, twins.learner, loss, data, schedule, hyper.credit_lr, hyper.max_grad_norm
        )
        rate = 1 - (1 - _SLOW_RATE) ** (schedule.epochs * schedule.minibatches)
        slow = optax.incremental_update(learner.params, twins.slow, rate)
        return Twins(learner, slow, twins.moments), metrics


def _rescaled(twins: Twins, targets: Array, counts: Array) -> Twins:
    """New units, and heads that predict in them what they did before (PopArt)."""
    old = twins.moments
    recent = jnp.minimum(old.seen, _REMEMBERED_UPDATES * targets.size)
    new = old._replace(seen=recent).update(targets, counts)
    # Until the targets vary there are no units, and the heads stay as they are.
    stretch = jnp.where(old.scale * new.scale > 0, divided(old.scale, new.scale), 1)
    shift = jnp.where(old.scale > 0, new.normalize(old.mean), 0)

    def moved(params: Any) -> Any:
        kernel, bias = params["head"]["kernel"], params["head"]["bias"]
        return params | {"head": {"kernel": stretch * kernel, "bias": stretch * bias + shift}}

    learner = twins.learner._replace(params=[moved(each) for each in twins.learner.params])
    return Twins(learner, [moved(each) for each in twins.slow], new)

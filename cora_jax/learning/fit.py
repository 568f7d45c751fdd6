"""Epochs of minibatch gradient steps on one rollout: how every network here is trained."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

Metrics = dict[str, Array]
Loss = Callable[[Any, Any], tuple[Array, Metrics]]


def _optimizer(rate: Any, max_grad_norm: Any, muon: bool) -> optax.GradientTransformation:
    """Muon's steps are scaled to the usual size of Adam's, so that one rate suits both."""
    descent = (
        optax.contrib.muon(rate, beta=0.9, consistent_rms=0.2)
        if muon
        else optax.adam(rate, eps=1e-5)
    )
    return optax.chain(optax.clip_by_global_norm(max_grad_norm), descent)


def init_optimizer(params: Any, muon: bool = False) -> Any:
    return _optimizer(1.0, 1.0, muon).init(params)


class Learner(NamedTuple):
    params: Any
    optimizer: Any

    @classmethod
    def new(cls, params: Any, muon: bool = False) -> Self:
        return cls(params, init_optimizer(params, muon))


@dataclass(frozen=True)
class Schedule:
    epochs: int
    minibatches: int
    keep_sequences: bool = False
    """Deal out whole environments, as recurrent networks need, instead of single steps."""
    muon: bool = False
    """As the `Learner` was made."""


def fit(
    key: Array,
    learner: Learner,
    loss: Loss,
    data: Any,
    schedule: Schedule,
    learning_rate: Array,
    max_grad_norm: Array,
) -> tuple[Learner, Metrics]:
    """Minimise `loss(params, minibatch)` over `data`, a pytree of [time, env, ...] arrays.

    Returns the loss's metrics, averaged over the gradient steps.
    """
    optimizer = _optimizer(learning_rate, max_grad_norm, schedule.muon)
    if not schedule.keep_sequences:
        data = jax.tree.map(lambda x: x.reshape(1, x.shape[0] * x.shape[1], *x.shape[2:]), data)

    def descend(learner: Learner, chosen: Array | None) -> tuple[Learner, Metrics]:
        minibatch = data if chosen is None else _take(data, chosen)
        gradient, metrics = jax.grad(loss, has_aux=True)(learner.params, minibatch)
        updates, state = optimizer.update(gradient, learner.optimizer, learner.params)
        return Learner(optax.apply_updates(learner.params, updates), state), metrics

    steps = schedule.epochs * schedule.minibatches
    order = None
    if schedule.minibatches > 1:
        size = jax.tree.leaves(data)[0].shape[1]
        order = jax.random.uniform(key, (schedule.epochs, size)).argsort().reshape(steps, -1)
    learner, metrics = jax.lax.scan(descend, learner, order, length=steps)
    return learner, jax.tree.map(jnp.mean, metrics)


def _take(data: Any, chosen: Array) -> Any:
    return jax.tree.map(lambda x: x.at[:, chosen].get(mode="promise_in_bounds"), data)


def replayed_memory(memory: Array, steps: int) -> Array:
    """A rollout's first memory with a time axis, so that `fit` deals it out with the rest."""
    return jnp.broadcast_to(memory, (1 if memory.size else steps, *memory.shape))

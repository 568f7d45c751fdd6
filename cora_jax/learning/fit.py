"""Epochs of minibatch gradient steps on one batch: how every network here is trained."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from cora_jax.learning import Metrics, Scalar

P = TypeVar("P")
"""The weights that are trained."""
Data = TypeVar("Data")
"""A pytree of arrays [time, env, ...]."""


_RMS = 0.2
"""Muon's steps are scaled to this usual size of Adam's, so that one rate suits both."""
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
_muon = partial(optax.contrib.muon, ns_coeffs=_NEWTON_SCHULZ, beta=0.9, consistent_rms=_RMS)


def _optimizer(rate: Scalar, max_grad_norm: Scalar, muon: bool) -> optax.GradientTransformation:
    if not muon:
        descent = optax.adam(rate, eps=1e-5)
    else:
        descent = _muon(rate) if jax.default_backend() == "cpu" else _batched_muon(rate)
    return optax.chain(optax.clip_by_global_norm(max_grad_norm), descent)


def _batched_muon(rate: Scalar) -> optax.GradientTransformation:
    """Muon with all matrices orthogonalised at once, since each product costs a GPU a launch."""
    momentum = _muon(1.0, ns_steps=0)

    def update(
        gradient: optax.Updates, state: optax.OptState, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.OptState]:
        steps, state = momentum.update(gradient, state, params)
        leaves, structure = jax.tree.flatten(steps)
        scales = {i: _RMS * max(x.shape) ** 0.5 for i, x in enumerate(leaves) if x.ndim == 2}
        matrices = _orthogonalised([leaves[i] / scale for i, scale in scales.items()])
        for (i, scale), matrix in zip(scales.items(), matrices, strict=True):
            leaves[i] = scale * matrix
        return jax.tree.unflatten(structure, [rate * x for x in leaves]), state

    return optax.GradientTransformation(momentum.init, update)


def _orthogonalised(matrices: list[Array]) -> list[Array]:
    """Five Newton-Schulz steps on matrices of norm 1. Padding with zeros changes no result."""
    if not matrices:
        return []
    wide = [x.T if x.shape[0] > x.shape[1] else x for x in matrices]
    rows, columns = (max(x.shape[axis] for x in wide) for axis in (0, 1))
    x = jnp.stack([jnp.pad(w, ((0, rows - len(w)), (0, columns - w.shape[1]))) for w in wide])
    a, b, c = _NEWTON_SCHULZ
    for _ in range(5):
        gram = x @ x.mT
        x = a * x + (b * gram + c * gram @ gram) @ x
    cut = [each[: len(w), : w.shape[1]] for each, w in zip(x, wide, strict=True)]
    return [y if y.shape == old.shape else y.T for y, old in zip(cut, matrices, strict=True)]


def init_optimizer(params: optax.Params, muon: bool = False) -> optax.OptState:
    """The optimiser's state, which does not depend on its learning rate."""
    return _optimizer(1.0, 1.0, muon).init(params)


class Learner(NamedTuple, Generic[P]):
    """A network's weights with the state of their optimiser."""

    params: P
    optimizer: optax.OptState


def new_learner(params: P, muon: bool = False) -> Learner[P]:
    return Learner(params, init_optimizer(params, muon))


@dataclass(frozen=True)
class Schedule:
    """How `fit` goes through its data."""

    epochs: int
    minibatches: int
    keep_sequences: bool = False
    """Make minibatches of whole environments, as recurrent networks need, not of single steps."""
    muon: bool = False
    """As given to `new_learner`."""
    thinning: int = 1
    """Each minibatch keeps one in this many of its samples, and at least one."""


def fit(
    key: Array,
    learner: Learner[P],
    loss: Callable[[P, Data], tuple[Array, Metrics]],
    data: Data,
    schedule: Schedule,
    learning_rate: Scalar,
    max_grad_norm: Scalar,
) -> tuple[Learner[P], Metrics]:
    """Minimise `loss(params, minibatch)`, and return its metrics averaged over the steps.

    `data` is a pytree of arrays [time, env, ...]. A minibatch is [time, env / minibatches, ...]
    with `keep_sequences`, and otherwise [1, time · env / minibatches, ...].
    """
    optimizer = _optimizer(learning_rate, max_grad_norm, schedule.muon)
    if not schedule.keep_sequences:
        chex.assert_equal_shape_prefix(jax.tree.leaves(data), 2)
        data = jax.tree.map(lambda x: x.reshape(1, x.shape[0] * x.shape[1], *x.shape[2:]), data)

    def gradient_step(learner: Learner[P], indices: Array | None) -> tuple[Learner[P], Metrics]:
        minibatch = data
        if indices is not None:
            minibatch = jax.tree.map(lambda x: x.at[:, indices].get(mode="promise_in_bounds"), data)
        gradient, metrics = jax.grad(loss, has_aux=True)(learner.params, minibatch)
        updates, state = optimizer.update(gradient, learner.optimizer, learner.params)
        return Learner(optax.apply_updates(learner.params, updates), state), metrics

    steps = schedule.epochs * schedule.minibatches
    order = None
    if schedule.minibatches > 1 or schedule.thinning > 1:
        size = jax.tree.leaves(data)[0].shape[1]
        order = jax.random.uniform(key, (schedule.epochs, size)).argsort().reshape(steps, -1)
        order = order[:, :: schedule.thinning]
    learner, metrics = jax.lax.scan(gradient_step, learner, order, length=steps)
    return learner, jax.tree.map(jnp.mean, metrics)


def with_time_axis(memory: Array, steps: int) -> Array:
    """A rollout's first memory [env, ...] as [time, env, ...], so that `fit` can split it too.

    A recurrent network's has one time step. A feed-forward network's is empty, and has `steps`.
    """
    return jnp.broadcast_to(memory, (1 if memory.size else steps, *memory.shape))

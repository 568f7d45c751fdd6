"""How far a critic's predictions come true, and so how far it is trusted."""

import chex
import jax.numpy as jnp
from jax import Array

from cora_jax.learning import Metrics

_TINY = 1e-12
_DECAY = 0.9
"""For each update."""


def updated_sums(
    covariance: Array, variance: Array, targets: Array, predictions: Array
) -> tuple[Array, Array]:
    """Decaying sums of E[target · prediction] and E[prediction²], after one more batch.

    Both arrays have one shape and a mean of 0. The critic must not have been trained on them.
    """
    covariance = _DECAY * covariance + (targets * predictions).mean()
    return covariance, _DECAY * variance + (predictions**2).mean()


def trust(covariance: Array, variance: Array) -> Array:
    """The factor in [0, 1] that makes the predictions' squared error least."""
    return jnp.clip(calibration_slope(covariance, variance), 0, 1)


def calibration_slope(covariance: Array, variance: Array) -> Array:
    """A target's least-squares slope on its prediction: 1 if calibrated, 0 if useless.

    Bounded, like `explained_variance`, so that one odd rollout cannot swamp a log interval.
    """
    return jnp.clip(covariance / (variance + _TINY), -5, 5)


def explained_variance(target: Array, prediction: Array) -> Array:
    """1 - Var(target - prediction) / Var(target), and at least -1. The shapes are equal."""
    chex.assert_equal_shape([target, prediction])
    return jnp.maximum(1 - ((target - prediction).var() + _TINY) / (target.var() + _TINY), -1)


def critic_metrics(target: Array, prediction: Array) -> Metrics:
    """How well a critic predicts advantages that it has not yet been trained on."""
    covariance = ((prediction - prediction.mean()) * (target - target.mean())).mean()
    return {
        "explained_variance": explained_variance(target, prediction),
        "calibration_slope": calibration_slope(covariance, prediction.var()),
    }

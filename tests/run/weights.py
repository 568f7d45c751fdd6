"""Policies that act in varied ways without having trained."""

import jax
import numpy as np


def with_random_weights(policy):
    shapes, rng = jax.eval_shape(policy.init, jax.random.PRNGKey(0)), np.random.default_rng(0)
    params = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes)
    actors = jax.tree.map(lambda x: np.float32(rng.normal(0, 0.4, x.shape)), params.actors)
    return params._replace(actors=actors)

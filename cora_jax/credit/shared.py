"""Rules that give every agent the same signal, and so need no critic of their own."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from cora_envs.protocol import EnvSpec
from cora_jax.credit.rule import CreditRule, Experience
from cora_jax.learning.fit import Metrics
from cora_jax.settings import Hyper, Settings


def shared_advantage(spec: EnvSpec, settings: Settings) -> CreditRule:
    """A_i = A: MAPPO and HAPPO."""
    return _same_for_all(lambda advantages: advantages)


def optimistic_advantage(spec: EnvSpec, settings: Settings) -> CreditRule:
    """A_i = max(A, 0), before standardising, as in Zhao et al. (2024)."""
    return _same_for_all(lambda advantages: jnp.maximum(advantages, 0))


def _same_for_all(shape: Callable[[Array], Array]) -> CreditRule:
    def assign(key: Array, state: Any, batch: Experience, _: Hyper) -> tuple[Any, Array, Metrics]:
        return state, jnp.broadcast_to(shape(batch.advantages)[..., None], batch.alive.shape), {}

    return CreditRule(lambda key: (), assign)

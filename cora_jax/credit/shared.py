"""One advantage for the whole team, as in MAPPO and HAPPO."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from cora_envs.protocol import EnvSpec
from cora_jax.credit.rule import CreditRule, Experience
from cora_jax.learning.fit import Metrics
from cora_jax.settings import Hyper, Settings


def shared_advantage(spec: EnvSpec, settings: Settings) -> CreditRule:
    def assign(key: Array, state: Any, batch: Experience, _: Hyper) -> tuple[Any, Array, Metrics]:
        return state, jnp.broadcast_to(batch.advantages[..., None], batch.alive.shape), {}

    return CreditRule(lambda key: (), assign)

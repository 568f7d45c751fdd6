"""Rules that only pass on or add up advantages, and so need no critic of their own."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from cora_envs.protocol import EnvSpec
from cora_jax.credit.neighbours import Covariances, Neighbourhood, to_neighbours
from cora_jax.credit.rule import CreditRule, Experience, local_estimates, standardized
from cora_jax.learning import Metrics, Scalar
from cora_jax.learning.distributions import deviation_size
from cora_jax.learning.moments import safe_divide
from cora_jax.settings import Hyper, Settings


def shared_advantage(spec: EnvSpec, settings: Settings) -> CreditRule:
    """A_i = A: MAPPO and HAPPO."""
    return _stateless(lambda batch, hyper: batch.advantages[..., None])


def optimistic_advantage(spec: EnvSpec, settings: Settings) -> CreditRule:
    """A_i = max(A, 0), before standardising, as in Zhao et al. (2024); or a power of that."""

    def credit(batch: Experience, hyper: Hyper) -> Array:
        return optimistic(batch.advantages, jnp.maximum(hyper.optimism, 1))[..., None]

    return _stateless(credit, "optimism")


def optimistic(advantages: Array, power: Scalar) -> Array:
    """max(A, 0)^power, scaled to keep its largest entry. A power of 0 leaves A as it is."""
    gains = jnp.maximum(advantages, 0)
    largest = gains.max()
    return jnp.where(power > 0, largest * safe_divide(gains, largest) ** power, advantages)


def own_advantage(spec: EnvSpec, settings: Settings) -> CreditRule:
    """credit_i = A_i, the advantage of the agent's own reward: IPPO."""
    return _stateless(lambda batch, hyper: local_estimates(batch).advantages)


def neighbours_advantage(spec: EnvSpec, settings: Settings) -> CreditRule:
    """credit_i = A_i + Σ A_j, over the agents j that have i for a neighbour."""
    neighbourhood = Neighbourhood(spec, settings)

    def assign(
        key: Array, state: Covariances, experience: Experience, hyper: Hyper
    ) -> tuple[Covariances, Array, Metrics]:
        local = local_estimates(experience)
        graph = neighbourhood.graph(state, experience.neighbours, experience.ended.shape)
        in_slots = local.advantages[..., None].repeat(neighbourhood.slots, -1)
        credits = local.advantages + to_neighbours(in_slots, graph.neighbours)
        errors = standardized(local.td_errors)[0]
        return neighbourhood.update(state, errors, experience.deviations), credits, {}

    return CreditRule(
        lambda key: neighbourhood.init(deviation_size(spec)), assign, reads=neighbourhood.reads
    )


def _stateless(credit: Callable[[Experience, Hyper], Array], *reads: str) -> CreditRule:
    def assign(
        key: Array, state: tuple[()], batch: Experience, hyper: Hyper
    ) -> tuple[tuple[()], Array, Metrics]:
        return state, jnp.broadcast_to(credit(batch, hyper), batch.alive.shape), {}

    return CreditRule(lambda key: (), assign, reads=frozenset(reads))

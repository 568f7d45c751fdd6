"""The true values of a matrix game, and credit rules that use them in place of a critic."""

import string

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs import make
from cora_envs.errors import UsageError
from cora_envs.protocol import EnvSpec
from cora_envs.tasks.games.rules import MatrixGame
from cora_jax import all_coalitions, allocate
from cora_jax.credit import CreditRule, Experience, Method
from cora_jax.learning import Metrics
from cora_jax.settings import Hyper, Settings


def matrix_game(task: str) -> MatrixGame:
    """Builds the task, which must be a matrix game."""
    game = make(task)
    if not isinstance(game, MatrixGame):
        raise UsageError(f"The true Q is known only for the matrix games, not for {task}.")
    return game


def expected_payoff(table: Array | np.ndarray, probs: Array) -> Array:
    """Σ_a table[a] · Π_i probs[i, a_i], for `probs` [agent, action] and a joint action a."""
    chex.assert_shape(probs, (table.ndim, len(table)))
    letters = string.ascii_lowercase[: table.ndim]
    return jnp.einsum(f"{letters},{','.join(letters)}", table, *probs)


def true_advantages(payoffs: np.ndarray, batch: Experience, coalitions: Array) -> Array:
    """The coalitions' advantages A_C = E[r | a_C] - E[r], as [time, env, m].

    `payoffs` is [step, action, ..., action] and `coalitions` is bool [m, agent]. Actions do not
    change later steps, so only this step's payoff counts. Rollouts must begin with an episode.
    """

    def one(table: Array, probs: Array, taken: Array) -> Array:
        def worth(members: Array) -> Array:
            return expected_payoff(table, jnp.where(members[:, None], taken, probs))

        return jax.vmap(worth)(coalitions) - expected_payoff(table, probs)

    tables = jnp.asarray(payoffs)[np.arange(len(batch.values)) % len(payoffs)]
    probs, taken = batch.policy.expected_encoding(), batch.policy.encode(batch.actions)
    return jax.vmap(jax.vmap(one, (None, 0, 0)))(tables, probs, taken)


def oracle(task: str, individual: bool) -> Method:
    """The least core of the true game; or, if `individual`, each agent's own true advantage."""
    game = matrix_game(task)

    def rule(spec: EnvSpec, settings: Settings) -> CreditRule:
        n = spec.num_agents
        coalitions = jnp.eye(n, dtype=bool) if individual else all_coalitions(n)

        def assign(
            key: Array, state: tuple[()], batch: Experience, hyper: Hyper
        ) -> tuple[tuple[()], Array, Metrics]:
            credits = true_advantages(game.payoffs, batch, coalitions)
            if not individual:
                credits = allocate(credits, batch.advantages, coalitions, hyper.reg).credits
            return state, credits, {}

        return CreditRule(lambda key: (), assign)

    return Method("credit from the true Q", rule)

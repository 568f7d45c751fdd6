"""Other solution concepts on the default CORA's critic, to be compared like for like."""

from collections.abc import Callable

import numpy as np
from jax import Array

from cora_envs.protocol import EnvSpec
from cora_jax.core import value_coalitions
from cora_jax.credit.centred import Centred, CriticGame
from cora_jax.credit.rule import CreditRule, coalition_count
from cora_jax.learning.fit import Metrics
from cora_jax.settings import Hyper, Settings


def coma(spec: EnvSpec, settings: Settings) -> CreditRule:
    """v(N) - v(N without i): the advantage over COMA's counterfactual baseline."""

    def split(key: Array, game: CriticGame, hyper: Hyper) -> tuple[Array, Metrics]:
        return game.total[..., None] - game.worth(1 - np.eye(spec.num_agents)), {}

    return Centred(spec, settings, split).rule()


def by_value(value: Callable[..., Array]) -> Callable[[EnvSpec, Settings], CreditRule]:
    """The rule that splits by `shapley`, or by one of its kin."""

    def rule(spec: EnvSpec, settings: Settings) -> CreditRule:
        size = coalition_count(spec, settings)

        def split(key: Array, game: CriticGame, hyper: Hyper) -> tuple[Array, Metrics]:
            coalitions = value_coalitions(key, spec.num_agents, size)
            return value(game.worth(coalitions), game.total, coalitions, game.alive), {}

        return Centred(spec, settings, split).rule()

    return rule

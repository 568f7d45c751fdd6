"""Rules that split the replay critics' game. `shared-replay` uses MAPPO's rule instead."""

from functools import partial

from jax import Array

from cora_envs.protocol import EnvSpec
from cora_jax.credit.rule import Account, CreditRule, Experience
from cora_jax.credit.splits import Concept, CriticGame, account_of, least_core, singletons
from cora_jax.learning import Metrics
from cora_jax.learning.moments import safe_divide
from cora_jax.settings import Hyper, Settings


def replayed_rule(concept: Concept, spec: EnvSpec, settings: Settings) -> CreditRule:
    split = concept(spec.num_agents, settings)

    def assign(
        key: Array, state: tuple[()], batch: Experience, hyper: Hyper
    ) -> tuple[tuple[()], Array, Metrics]:
        game, unit = _game(batch)
        shares, metrics = split.shares(key, game, hyper)
        return state, unit * shares, metrics

    def account(key: Array, state: tuple[()], batch: Experience, hyper: Hyper) -> Account:
        game, unit = _game(batch)
        return account_of(key, game, split, settings, hyper, unit)

    return CreditRule(lambda key: (), assign, account, split.reads, split.solver)


def _game(batch: Experience) -> tuple[CriticGame, Array]:
    """The game in standard deviations of the team's advantage, and that unit."""
    worth, unit = batch.worth, batch.advantages.std()
    assert worth is not None, "This rule needs a Method with replay=True."
    total = safe_divide(batch.advantages, unit)
    return CriticGame(lambda sets: safe_divide(worth(sets), unit), total, batch.alive), unit


replayed_core = partial(replayed_rule, least_core)
replayed_own = partial(replayed_rule, singletons)

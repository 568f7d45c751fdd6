"""Credit from the centred critic: a solution concept splits what the critic can explain.

    credit_i = x_i + A - Σ_l (γλ)^l v_{t+l}(N)

Here x splits the critic's own total v(N), and A is the team's advantage. The rest is what the
critic cannot explain, and every agent gets it in full. So the critic only takes the noise of the
others' actions out of an agent's advantage, and where it knows nothing the credits are MAPPO's.
"""

from functools import partial
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.protocol import EnvSpec
from cora_jax.core import banzhaf, cis, shapley, solidarity
from cora_jax.credit import calibration, splits
from cora_jax.credit.baselines import optimistic
from cora_jax.credit.centred_critic import (
    CentredCritic,
    Contributions,
    EntityCentredCritic,
    target_features,
)
from cora_jax.credit.rule import (
    TRAINING_SETTINGS,
    Account,
    CreditRule,
    Experience,
    standardized,
    train_critic,
)
from cora_jax.credit.splits import Concept, CriticGame
from cora_jax.learning import Metrics, Params
from cora_jax.learning.distributions import deviation_size
from cora_jax.learning.fit import Learner, new_learner
from cora_jax.learning.networks.encoder import Encoder
from cora_jax.learning.networks.images import Inputs
from cora_jax.learning.returns import discounted_sums
from cora_jax.settings import Hyper, Settings

_WIDTH_ON_FEATURES = 32
_Given: TypeAlias = tuple[Inputs, Array]
"""What the critic is given of the observations and of the actions, as [..., agent, size]."""


class CentredState(NamedTuple):
    critic: Learner[Params]
    covariance: Array
    """With `variance`, the sums that `calibration` keeps."""
    variance: Array


class Centred:
    def __init__(self, spec: EnvSpec, settings: Settings, concept: Concept) -> None:
        self.spec, self.settings, self.split = spec, settings, concept(spec.num_agents, settings)
        self.encoder = Encoder.of_observations(spec, settings)
        has_cnn = self.encoder.image_shape and not self.encoder.board
        self.reads_features = settings.actor_features and not has_cnn
        self.critic: CentredCritic | EntityCentredCritic
        if self.reads_features:
            self.critic = CentredCritic(_WIDTH_ON_FEATURES, layers=1)
        elif entities := self.encoder.entities:
            self.critic = EntityCentredCritic(entities, settings.entity_size, settings.hidden_size)
        else:
            self.critic = CentredCritic(settings.hidden_size)

    def init(self, key: Array) -> CentredState:
        features, zero = jnp.zeros(self.settings.hidden_size), jnp.float32(0)
        given = self._given(self.encoder.example(), features, jnp.zeros(deviation_size(self.spec)))
        params: Params = self.critic.init(key, *given)
        return CentredState(new_learner(params, self.settings.muon_actors), zero, zero)

    def assign(
        self, key: Array, state: CentredState, experience: Experience, hyper: Hyper
    ) -> tuple[CentredState, Array, Metrics]:
        """The credits [time, env, agent], from the critic as it was before it saw this rollout."""
        split_key, fit_key = jax.random.split(key)
        given, errors, unit = self._batch(experience, hyper)
        terms = self._terms(state.critic.params, given)
        predicted = terms.total()
        sums = calibration.updated_sums(state.covariance, state.variance, errors, predicted)
        trust = calibration.trust(*sums)

        alive = experience.alive
        game = _game(terms, trust, alive)
        shares, metrics = self.split.shares(split_key, game, hyper)
        explained = discounted_sums(game.total, experience.ended, hyper.gamma * hyper.gae_lambda)
        remainder = optimistic(experience.advantages, hyper.optimism) - unit * explained
        credits = jnp.where(alive, unit * shares + remainder[..., None], 0)

        critic, losses = train_critic(
            fit_key, state.critic, self._predict, given, errors, self.settings, hyper
        )
        metrics["explained_variance"] = calibration.explained_variance(errors, predicted)
        metrics["calibration_slope"] = calibration.calibration_slope(*sums)
        return CentredState(critic, *sums), credits, metrics | losses

    def account(
        self, key: Array, state: CentredState, experience: Experience, hyper: Hyper
    ) -> Account:
        """The critic's part of the credits alone, since all agents get the same remainder."""
        given, _, unit = self._batch(experience, hyper)
        terms = self._terms(state.critic.params, given)
        trust = calibration.trust(state.covariance, state.variance)
        game = _game(terms, trust, experience.alive)
        return splits.account_of(key, game, self.split, self.settings, hyper, unit)

    def _batch(self, experience: Experience, hyper: Hyper) -> tuple[_Given, Array, Array]:
        """What the critic is given, the standardised TD errors that it predicts, and their unit."""
        errors = optimistic(experience.targets - experience.values, hyper.optimism)
        inputs, features = experience.network_inputs, experience.actor_features
        return self._given(inputs, features, experience.deviations), *standardized(errors)

    def _given(self, inputs: Inputs, features: Array | None, deviations: Array) -> _Given:
        if not self.reads_features:
            return inputs, deviations
        assert features is not None
        if self.encoder.entities:
            deviations = target_features(self.encoder.entities, cast(Array, inputs), deviations)
        return features, deviations

    def _terms(self, params: Params, given: _Given) -> Contributions:
        return cast(Contributions, self.critic.apply(params, *given))

    def _predict(self, params: Params, given: _Given) -> Array:
        return self._terms(params, given).total()


def _game(terms: Contributions, trust: Array, alive: Array) -> CriticGame:
    total, anchored = trust * terms.total(), trust * terms.of_anchors()
    return CriticGame(lambda sets: trust * terms.worth(sets), total, alive, anchored)


def centred_rule(concept: Concept, spec: EnvSpec, settings: Settings) -> CreditRule:
    """The rule that splits the team's game by a solution concept."""
    rule = Centred(spec, settings, concept)
    reads = rule.split.reads | TRAINING_SETTINGS | {"optimism", "actor_features"}
    functions = rule.init, rule.assign, rule.account
    return CreditRule(*functions, reads, rule.split.solver, rule.reads_features)


cora = partial(centred_rule, splits.least_core)
coma = partial(centred_rule, splits.marginal_contributions)
plain_effects = partial(centred_rule, splits.singletons)
by_shapley, by_banzhaf, by_cis, by_solidarity = (
    partial(centred_rule, partial(splits.by_value, value))
    for value in (shapley, banzhaf, cis, solidarity)
)

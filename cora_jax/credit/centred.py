"""Credit from the centred critic: a solution concept splits what the critic can explain.

    credit_i = x_i + A - Σ_l (γλ)^l v_{t+l}(N)

Here x splits the critic's own total v(N), and A is the team's advantage. The rest is what the
critic cannot explain, and every agent gets it in full. So the critic only takes the noise of the
others' actions out of an agent's advantage, and where it knows nothing the credits are MAPPO's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.protocol import EnvSpec
from cora_jax.core import banzhaf, cis, shapley, solidarity
from cora_jax.credit import calibration, splits
from cora_jax.credit.centred_critic import (
    CentredCritic,
    Contributions,
    EntityCentredCritic,
    example_inputs,
    target_features,
)
from cora_jax.credit.diagnostics import calibration_slope, explained_variance
from cora_jax.credit.rule import TRAINING_SETTINGS, Account, CreditRule, Experience, critic_schedule
from cora_jax.credit.shared import optimistic
from cora_jax.credit.splits import CriticGame, Split
from cora_jax.learning.distributions import deviation_size
from cora_jax.learning.fit import Learner, fit, new_learner
from cora_jax.learning.moments import safe_divide
from cora_jax.learning.networks.entity_features import EntityFeatures, observed_entities
from cora_jax.learning.networks.images import observed_images
from cora_jax.learning.networks.torso_network import Inputs
from cora_jax.learning.returns import discounted_sums
from cora_jax.learning.types import Metrics, Params
from cora_jax.settings import Hyper, Settings

_WIDTH_ON_FEATURES = 32


def cora(spec: EnvSpec, settings: Settings) -> CreditRule:
    """CORA on the team's reward: the regularised least ε-core."""
    return Centred(spec, settings, splits.least_core(spec.num_agents, settings)).rule()


def coma(spec: EnvSpec, settings: Settings) -> CreditRule:
    """COMA's counterfactual baseline, on the same critic."""
    return Centred(spec, settings, splits.marginal_contributions(spec.num_agents)).rule()


def plain_effects(spec: EnvSpec, settings: Settings) -> CreditRule:
    """x_i = v({i}) on the same critic, with no QP."""
    return Centred(spec, settings, splits.singletons(spec.num_agents)).rule()


def by_value(value: Callable[..., Array]) -> Callable[[EnvSpec, Settings], CreditRule]:
    """The rule that splits the same critic's game by `shapley`, or by a similar value."""

    def rule(spec: EnvSpec, settings: Settings) -> CreditRule:
        return Centred(spec, settings, splits.by_value(value, spec.num_agents, settings)).rule()

    return rule


class CentredState(NamedTuple):
    critic: Learner[Params]
    covariance: Array
    """With `variance`, the sums that `calibration` keeps."""
    variance: Array


class _Batch(NamedTuple):
    """What the critic learns from. Arrays are [time, env, ...]."""

    inputs: Inputs
    """[..., agent, size]."""
    deviations: Array
    """[..., agent, feature]: the actions' features, which have mean 0, and are 0 for the dead."""
    errors: Array
    """The team's TD errors, standardised."""


@dataclass(frozen=True)
class Centred:
    spec: EnvSpec
    settings: Settings
    split: Split

    @property
    def entities(self) -> EntityFeatures | None:
        return observed_entities(self.spec, self.settings)

    @property
    def reads_features(self) -> bool:
        return self.settings.actor_features and not observed_images(self.spec, self.settings)

    @property
    def critic(self) -> CentredCritic | EntityCentredCritic:
        width, entity_size = self.settings.hidden_size, self.settings.entity_size
        if self.reads_features:
            return CentredCritic(_WIDTH_ON_FEATURES, layers=1)
        if self.entities:
            return EntityCentredCritic(self.entities, entity_size, width)
        return CentredCritic(width)

    def rule(self) -> CreditRule:
        reads = self.split.reads | TRAINING_SETTINGS | {"optimism", "actor_features"}
        functions = self.init, self.assign, self.account
        return CreditRule(*functions, reads, self.split.solver, self.reads_features)

    def init(self, key: Array) -> CentredState:
        entities, zero = self.entities, jnp.float32(0)
        inputs = jnp.zeros(entities.size) if entities else example_inputs(self.spec, self.settings)
        features = jnp.zeros(self.settings.hidden_size)
        inputs, deviations = self._given(inputs, features, jnp.zeros(deviation_size(self.spec)))
        params: Params = self.critic.init(key, inputs, deviations)
        return CentredState(new_learner(params), zero, zero)

    def assign(
        self, key: Array, state: CentredState, experience: Experience, hyper: Hyper
    ) -> tuple[CentredState, Array, Metrics]:
        """The credits [time, env, agent], from the critic as it was before it saw this rollout."""
        split_key, fit_key = jax.random.split(key)
        batch, unit = self._batch(experience, hyper)
        terms = self._terms(state.critic.params, batch)
        predicted = terms.total()
        sums = calibration.updated_sums(state.covariance, state.variance, batch.errors, predicted)
        trust = calibration.trust(*sums)

        alive = experience.alive
        game = CriticGame(lambda sets: trust * terms.worth(sets), trust * predicted, alive)
        shares, metrics = self.split.shares(split_key, game, hyper)
        explained = discounted_sums(game.total, experience.ended, hyper.gamma * hyper.gae_lambda)
        remainder = optimistic(experience.advantages, hyper.optimism) - unit * explained
        credits = jnp.where(alive, unit * shares + remainder[..., None], 0)

        critic, losses = self._learn(fit_key, state.critic, batch, hyper)
        metrics["explained_variance"] = explained_variance(batch.errors, predicted)
        metrics["calibration_slope"] = calibration_slope(*sums)
        return CentredState(critic, *sums), credits, metrics | losses

    def account(
        self, key: Array, state: CentredState, experience: Experience, hyper: Hyper
    ) -> Account:
        """The critic's part of the credits alone, since all agents get the same remainder."""
        batch, unit = self._batch(experience, hyper)
        terms = self._terms(state.critic.params, batch)
        trust = calibration.trust(state.covariance, state.variance)
        game = CriticGame(
            lambda sets: trust * terms.worth(sets), trust * terms.total(), experience.alive
        )
        return splits.account_of(key, game, self.split, self.settings, hyper, unit)

    def _batch(self, experience: Experience, hyper: Hyper) -> tuple[_Batch, Array]:
        """With the TD errors' standard deviation, which is the game's unit."""
        deviations = experience.policy.deviations(experience.actions) * experience.alive[..., None]
        errors = optimistic(experience.targets - experience.values, hyper.optimism)
        unit = errors.std()
        inputs = experience.network_inputs
        if inputs is None:  # An experience that a program built itself may lack the field.
            inputs = experience.actor_inputs if self.entities else experience.inputs
        given = self._given(inputs, experience.actor_features, deviations)
        return _Batch(*given, safe_divide(errors - errors.mean(), unit)), unit

    def _given(
        self, inputs: Inputs, features: Array | None, deviations: Array
    ) -> tuple[Inputs, Array]:
        """What the critic is given of the observations and of the actions."""
        if not self.reads_features:
            return inputs, deviations
        assert features is not None
        if self.entities:
            deviations = target_features(self.entities, cast(Array, inputs), deviations)
        return features, deviations

    def _terms(self, params: Params, batch: _Batch) -> Contributions:
        return cast(Contributions, self.critic.apply(params, batch.inputs, batch.deviations))

    def _learn(
        self, key: Array, critic: Learner[Params], batch: _Batch, hyper: Hyper
    ) -> tuple[Learner[Params], Metrics]:
        def loss(params: Params, minibatch: _Batch) -> tuple[Array, Metrics]:
            error = jnp.mean((self._terms(params, minibatch).total() - minibatch.errors) ** 2)
            return error, {"credit_loss": error}

        schedule = critic_schedule(self.settings)
        return fit(key, critic, loss, batch, schedule, hyper.credit_lr, hyper.max_grad_norm)


by_shapley, by_banzhaf, by_cis, by_solidarity = map(by_value, (shapley, banzhaf, cis, solidarity))

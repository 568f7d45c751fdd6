"""CORA with a reward for each agent: a small game for each reward, all split in one batch.

A centred critic predicts agent j's TD error from the actions of j and its neighbours. That
defines a game v_j, and x_ji is player i's share of it. Agent i's credit is

    credit_i = Σ_j x_ji + R_i + p Σ_{j≠i} R_j + (1 - p) · tax · T_i
    R_i = A_i - Σ_l (γλ)^l v_{i, t+l}(N)

where A_i is the advantage of i's own reward. So an agent gets its shares of its own game and of
its neighbours' games, and keeps the remainder R_i that the critic cannot explain. T_i is its
action's effect on the others' remainders, as `Tax` estimates it. A prosociality p of 1 gives it
those remainders themselves, with all their noise. Where the rewards' noise cancels, as when agents
crowd each other, the credits then move towards the advantage of the rewards' sum.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.protocol import EnvSpec
from cora_jax.credit import calibration, splits
from cora_jax.credit.centred_critic import PARTS, LocalCritic, LocalTerms
from cora_jax.credit.neighbours import (
    Covariances,
    Graph,
    Neighbourhood,
    from_neighbours,
    to_neighbours,
)
from cora_jax.credit.rule import (
    TRAINING_SETTINGS,
    Account,
    CreditRule,
    Effects,
    Experience,
    local_estimates,
    standardized,
    train_critic,
)
from cora_jax.credit.splits import Concept, CriticGame
from cora_jax.credit.tax import Tax, step_towards
from cora_jax.learning import Metrics, Params
from cora_jax.learning.distributions import deviation_size
from cora_jax.learning.fit import Learner, new_learner
from cora_jax.learning.networks.encoder import Encoder
from cora_jax.learning.networks.images import Inputs
from cora_jax.learning.returns import discounted_sums
from cora_jax.settings import Hyper, Settings

_LARGE_TEAM = 64
"""From this many agents on, a critic of one layer that learns from half of each rollout scores as
well as one of two layers that learns from all of it."""


class LocalState(NamedTuple):
    critic: Learner[Params]
    covariance: Array
    """[PARTS]: with `variance`, the sums that `calibration` keeps for each part of the critic."""
    variance: Array
    neighbourhood: Covariances
    tax: Tax


class _Batch(NamedTuple):
    """What the critic is given. Arrays are [time, env, agent, ...]."""

    inputs: Inputs
    deviations: Array
    graph: Graph


class _Shares(NamedTuple):
    """Arrays [time, env, agent, ...], in standard deviations of the TD errors."""

    of_games: Array
    """[..., player]: x_ji."""
    to_crowd: Array
    """The agent's effect on all others, beyond what it does as their neighbour."""
    explained: Array
    """The part of the agent's TD error that the critic puts down to anybody's action."""

    def of_agents(self, neighbours: Array) -> Array:
        """Σ_j x_ji, with the effect on the crowd."""
        as_neighbour = to_neighbours(self.of_games[..., 1:], neighbours)
        return self.of_games[..., 0] + as_neighbour + self.to_crowd


class LocalGames:
    def __init__(self, spec: EnvSpec, settings: Settings, concept: Concept) -> None:
        self.spec, self.settings, self.neighbourhood = spec, settings, Neighbourhood(spec, settings)
        self.split = concept(1 + self.neighbourhood.slots, settings)
        self.encoder = Encoder.of_observations(spec, settings)
        if self.encoder.entities and not settings.critic_entities:
            self.encoder = self.encoder.flat
        self.context_size = 0 if self.encoder.image_shape else spec.obs_size
        """What the tax reads of an observation. It could make nothing of single pixels."""
        layers, self.thinning = (1, 2) if spec.num_agents >= _LARGE_TEAM else (2, 1)
        entities, crowd = self.encoder.entities, self.neighbourhood.is_partial
        self.critic = LocalCritic(
            settings.hidden_size, layers, crowd, entities, settings.entity_size, self.encoder.board
        )

    def init(self, key: Array) -> LocalState:
        n, slots = self.spec.num_agents, self.neighbourhood.slots
        features = deviation_size(self.spec)
        weights = jnp.zeros((n, slots, features)) if self.neighbourhood.is_learnt else None
        graph = Graph(jnp.zeros((n, slots), jnp.int32), weights)
        inputs = jax.tree.map(lambda x: x[None].repeat(n, 0), self.encoder.example())
        params: Params = self.critic.init(key, inputs, jnp.zeros((n, features)), graph)
        zeros = jnp.zeros(PARTS, jnp.float32)
        critic = new_learner(params, self.settings.muon_actors)
        tax = Tax.empty(self.context_size, features)
        return LocalState(critic, zeros, zeros, self.neighbourhood.init(features), tax)

    def assign(
        self, key: Array, state: LocalState, experience: Experience, hyper: Hyper
    ) -> tuple[LocalState, Array, Metrics]:
        """The credits [time, env, agent], from the critic as it was before it saw this rollout."""
        split_key, fit_key = jax.random.split(key)
        batch = self._batch(state, experience)
        errors, unit = standardized(local_estimates(experience).td_errors)
        terms = self._terms(state.critic.params, batch)
        parts = terms.parts()
        # Each part is judged on what the others leave unexplained. Otherwise a good model of an
        # agent's own effect would vouch for a poor one of its effects on others.
        sums = jax.vmap(calibration.updated_sums)(
            state.covariance, state.variance, errors - parts.sum(0) + parts, parts
        )
        trusted = terms.scaled(calibration.trust(*sums))
        shares, metrics = self._shares(split_key, trusted, batch, experience.alive, hyper)

        decay = hyper.gamma * hyper.gae_lambda
        explained = discounted_sums(shares.explained, experience.ended, decay)
        remainder = local_estimates(experience).advantages - unit * explained
        credits = unit * shares.of_agents(batch.graph.neighbours) + remainder
        of_others, gains = _others(remainder), trusted.games.alone[0]
        # Learnt neighbours miss much of the next step's harm, which TD errors show with less noise.
        at_once = unit * _others(errors - shares.explained)
        tax, effects = state.tax.levy(
            experience.inputs[..., : self.context_size],
            batch.deviations,
            gains,
            fitted=at_once if self.neighbourhood.is_learnt else of_others,
            y=of_others,
        )
        credits += hyper.prosociality * of_others
        credits += (1 - hyper.prosociality) * hyper.tax * effects
        credits = jnp.where(experience.alive, credits, 0)
        of_team = local_estimates(experience).advantages.sum(-1, keepdims=True)
        credits += hyper.tax * step_towards(of_team, credits, experience.alive)

        critic, losses = train_critic(
            fit_key, state.critic, self._predict, batch, errors, self.settings, hyper, self.thinning
        )
        # Without the effect of an agent's own action, those of the others stand out sooner.
        unexplained = errors - gains
        graph = self.neighbourhood.update(state.neighbourhood, unexplained, batch.deviations)
        metrics["explained_variance"] = calibration.explained_variance(errors, parts.sum(0))
        metrics["calibration_slope"] = calibration.calibration_slope(sums[0].sum(), sums[1].sum())
        return LocalState(critic, *sums, graph, tax), credits, metrics | losses

    def account(
        self, key: Array, state: LocalState, experience: Experience, hyper: Hyper
    ) -> Account:
        """The critic's part of the credits. No coalition spans the games, so it lists none."""
        batch = self._batch(state, experience)
        errors, unit = standardized(local_estimates(experience).td_errors)
        terms = self._terms(state.critic.params, batch)
        trusted = terms.scaled(calibration.trust(state.covariance, state.variance))
        shares = self._shares(key, trusted, batch, experience.alive, hyper)[0]
        neighbours, (time, envs, n) = batch.graph.neighbours, experience.alive.shape
        team_unit = unit if self.spec.agent_rewards == "sum" else unit / n
        effects = shares.of_games[..., 1:], shares.to_crowd, errors - shares.explained
        return Account(
            shares=team_unit * shares.of_agents(neighbours),
            total=team_unit * shares.explained.sum(-1),
            coalitions=jnp.zeros((time, 0, n), bool),
            worth=jnp.zeros((time, envs, 0)),
            effects=Effects(neighbours, *(unit * x for x in effects)),
        )

    def _batch(self, state: LocalState, experience: Experience) -> _Batch:
        shape = experience.ended.shape
        graph = self.neighbourhood.graph(state.neighbourhood, experience.neighbours, shape)
        is_flat = self.encoder == self.encoder.flat
        inputs = experience.inputs if is_flat else experience.network_inputs
        return _Batch(inputs, experience.deviations, graph)

    def _terms(self, params: Params, batch: _Batch) -> LocalTerms:
        return cast(LocalTerms, self.critic.apply(params, *batch))

    def _predict(self, params: Params, batch: _Batch) -> Array:
        terms = self._terms(params, batch)
        return terms.games.total() + terms.crowd.received()

    def _shares(
        self, key: Array, terms: LocalTerms, batch: _Batch, alive: Array, hyper: Hyper
    ) -> tuple[_Shares, Metrics]:
        alive = alive[..., None]
        present = from_neighbours(alive, batch.graph.neighbours)[..., 0]
        players = jnp.concatenate([alive, present], -1)
        game = CriticGame(terms.games.worth, terms.games.total(), players)
        shares, metrics = self.split.shares(key, game, hyper)
        # The crowd's terms are additive, so each one is its agent's share in any solution.
        explained = game.total + terms.crowd.received()
        return _Shares(shares, terms.crowd.sent(), explained), metrics


def _others(x: Array) -> Array:
    """Σ_{j≠i} x_j, for `x` [..., agent]."""
    return x.sum(-1, keepdims=True) - x


def local_rule(concept: Concept, spec: EnvSpec, settings: Settings) -> CreditRule:
    """The rule that splits each agent's game by a solution concept."""
    games = LocalGames(spec, settings, concept)
    reads = (
        games.split.reads | games.neighbourhood.reads | TRAINING_SETTINGS | {"prosociality", "tax"}
    )
    return CreditRule(games.init, games.assign, games.account, reads, games.split.solver)


local_core = partial(local_rule, splits.least_core)
local_effects = partial(local_rule, splits.singletons)

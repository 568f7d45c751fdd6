"""Credit where each agent has a reward of its own."""

import math
import re
from dataclasses import dataclass, replace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import Entities, EnvSpec, Group, make
from cora_envs.batch import open_batch
from cora_jax.credit import CreditRule, Method
from cora_jax.credit.centred_critic import PARTS, Crowd, Games, LocalTerms
from cora_jax.credit.neighbours import from_neighbours, nearest_teammates, to_neighbours
from cora_jax.ppo.trainer import Trainer
from cora_jax.settings import Settings
from tests.credit.ring import HARM, NamedRing, Ring
from tests.defaults import default_settings
from tests.ppo.toy import Relay

KEY = jax.random.PRNGKey(0)
SETTINGS = Settings(
    **{"num_envs": 4, "rollout_steps": 8, "hidden_size": 8, "epochs": 1, "minibatches": 2},
    **{"critic_lr": 0.02, "credit_lr": 0.02, "actor_lr": 0.01, "gamma": 0.0, "anneal": 1.0},
    **{"local_games": True, "agent_ids": False, "unit_free": True, "neighbours": 2},
)


def trained(env, algo, updates=200, **changes):
    """The trainer, its last state, and the mean reward of a step at the end."""
    settings = replace(SETTINGS, **changes)
    trainer = Trainer(open_batch(make(env), settings.num_envs), algo, settings)

    @jax.jit
    def run():
        progress = jnp.arange(updates) / updates
        return jax.lax.scan(trainer.update, trainer.init(KEY, settings.hyper), progress)

    state, metrics = run()
    steps = metrics["episodes"][-10:].sum() * trainer.envs.spec.max_steps
    return trainer, state, metrics["return_sum"][-10:].sum() / steps


def experience_and_credits(trainer, state):
    @jax.jit
    def run(state):
        experience = trainer.update_and_estimate(KEY, state, trainer.collect(KEY, state)[1])[1]
        return experience, trainer.rule.assign(KEY, state.credit, experience, state.hyper)[1]

    return jax.device_get(run(state))


class TestMovingBetweenNeighbours(chex.TestCase):
    rng = np.random.default_rng(0)
    neighbours = rng.integers(-1, 5, (2, 3, 5, 4))

    @chex.variants(with_jit=True, without_jit=True)
    def test_gathering(self):
        x = self.rng.normal(size=(2, 3, 5, 2)).astype("f4")
        found = self.variant(from_neighbours)(jnp.asarray(x), self.neighbours)
        for t, e, j, slot in np.ndindex(self.neighbours.shape):
            i = self.neighbours[t, e, j, slot]
            np.testing.assert_array_equal(found[t, e, j, slot], x[t, e, i] if i >= 0 else 0)

    @chex.variants(with_jit=True, without_jit=True)
    def test_sending(self):
        x, expected = self.rng.normal(size=(2, 3, 5, 4)).astype("f4"), np.zeros((2, 3, 5))
        for t, e, j, slot in np.argwhere(self.neighbours >= 0):
            expected[t, e, self.neighbours[t, e, j, slot]] += x[t, e, j, slot]
        found = self.variant(to_neighbours)(x, self.neighbours)
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_crowds_sums_are_those_of_the_whole_matrix():
    crowd = Crowd(*np.random.default_rng(0).normal(size=(2, 6, 3)))
    on_by = crowd.receiving @ crowd.sending.T * (1 - np.eye(6))
    np.testing.assert_allclose(crowd.received(), on_by.sum(1))
    np.testing.assert_allclose(crowd.sent(), on_by.sum(0))


def test_a_games_pairs_are_the_agent_with_each_neighbour():
    alone, paired = np.random.default_rng(0).normal(size=(2, 3, 5)).astype("f4")
    games = Games(jnp.asarray(alone), jnp.asarray(paired))
    expected = [
        alone[1] + alone[2],
        alone[0] + alone[2] + paired[0] * paired[2],
        alone.sum(0) + paired[0] * (paired[1] + paired[2]),
    ]
    found = games.worth(np.array([[0, 1, 1], [1, 0, 1], [1, 1, 1]]))
    np.testing.assert_allclose(found.T, expected, atol=1e-6)
    np.testing.assert_allclose(games.total(), expected[2], atol=1e-6)


def test_each_part_of_the_critic_is_scaled_alone():
    rng, factors = np.random.default_rng(0), np.float32([0.5, 0.25, 2])
    games, crowd = jnp.float32(rng.normal(size=(2, 3, 5))), jnp.float32(rng.normal(size=(2, 5, 4)))
    terms = LocalTerms(Games(*games), Crowd(*crowd))
    found = terms.scaled(factors).parts()
    np.testing.assert_allclose(found, factors[:, None] * terms.parts(), atol=1e-6)


@pytest.mark.slow
def test_no_agent_is_charged_for_effects_on_others_that_did_not_come_true():
    trainer, state, _ = trained(NamedRing(), "plain-effects", actor_lr=0.0, tax=0.0)
    doubted = state.credit._replace(covariance=state.credit.covariance.at[1].set(-1e6))
    experience, credits = experience_and_credits(trainer, state._replace(credit=doubted))
    np.testing.assert_allclose(credits, experience.local.advantages, atol=1e-5)


def test_entities_give_the_nearest_teammates_that_are_seen():
    places, hidden = np.float32([0, 1, 3, 10]), 1
    group = Group(0, 3, 2, visible=0, position=(1,), teammates=True)
    spec = EnvSpec((6,) * 4, (2,) * 4, 1, 1, entities=Entities((), (group,)))
    obs = [[(i != hidden, places[i] - places[j]) for i in range(4) if i != j] for j in range(4)]
    found = nearest_teammates(spec, Settings(neighbours=3), jnp.float32(obs).reshape(4, 6))
    assert found.tolist() == [[2, 3, -1], [0, 2, 3], [0, 3, -1], [2, 0, -1]]


@pytest.mark.parametrize("algo", ["cora", pytest.param("plain-effects", marks=pytest.mark.slow)])
def test_an_agents_credit_is_what_its_action_does_to_the_whole_team(algo):
    trainer, state, _ = trained(NamedRing(), algo, actor_lr=0.0)
    experience, credits = experience_and_credits(trainer, state)
    np.testing.assert_allclose(credits, (1 - HARM) * (experience.actions - 0.5), atol=0.15)


@pytest.mark.slow
def test_prosociality_weighs_the_advantages_that_the_critic_leaves_unexplained():
    trainer = Trainer(open_batch(make(NamedRing()), SETTINGS.num_envs), "cora", SETTINGS)
    state = trainer.init(KEY, SETTINGS.hyper._replace(prosociality=0.25, tax=0.0))
    distrusted = state.credit._replace(covariance=jnp.full(PARTS, -1e6))
    state = state._replace(credit=distrusted)
    experience, credits = experience_and_credits(trainer, state)
    own = experience.local.advantages
    others = own.sum(-1, keepdims=True) - own
    np.testing.assert_allclose(credits, own + 0.25 * others, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ippo", "team-sum", "neighbour-sum"])
def test_the_controls_add_up_the_agents_advantages(algo):
    trainer, state, _ = trained(NamedRing(), algo, updates=10)
    experience, credits = experience_and_credits(trainer, state)
    own = experience.local.advantages
    np.testing.assert_allclose(own, experience.agent_rewards - experience.local.values, atol=1e-5)
    expected = {
        "ippo": own,
        "team-sum": own.mean(-1, keepdims=True) + 0 * own,
        "neighbour-sum": own + np.roll(own, 1, -1) + np.roll(own, -1, -1),
    }
    np.testing.assert_allclose(credits, expected[algo], atol=1e-5)


@pytest.mark.slow
def test_ippo_turns_selfish():
    assert trained(Ring(), "ippo")[2] < 0.9 * (1 - HARM)


@pytest.mark.slow
@pytest.mark.parametrize("continuous", [False, True])
def test_cora_finds_who_harms_whom_and_stops_it(continuous):
    # Early on. Later a continuous action is always clipped, and its noise then has no effect.
    trainer, state, _ = trained(Ring(continuous=continuous), "cora", updates=10)
    graph = trainer.rule.assign.__self__.neighbourhood.graph(state.credit.neighbourhood, None, ())
    np.testing.assert_array_equal(graph.neighbours[:, 0], np.roll(np.arange(10), 1))
    assert trained(Ring(continuous=continuous), "cora")[2] > 0.1 * (1 - HARM)


class MixedRing(Ring):
    """Every other agent helps the next one by taking. No observation tells which."""

    effects = HARM * np.float32([1, -1] * 5)

    def step(self, key, state, actions):
        state, outcome = super().step(key, state, actions)
        return state, outcome._replace(reward=actions + jnp.roll(self.effects * actions, 1))


@pytest.mark.slow
def test_learnt_neighbours_tell_a_helper_from_a_harmer():
    trainer, state, _ = trained(MixedRing(), "cora", actor_lr=0.0, tax=0.0)
    experience, credits = experience_and_credits(trainer, state)
    deviations = experience.actions - 0.5
    slopes = (credits * deviations).mean((0, 1)) / (deviations**2).mean((0, 1))
    np.testing.assert_array_equal(np.sign(slopes), np.sign(MixedRing.effects))
    np.testing.assert_allclose(slopes.reshape(5, 2).mean(0), [1 + HARM, 1 - HARM], atol=0.5)


@pytest.mark.slow
def test_an_effect_that_is_spread_over_the_whole_team_counts():
    """On Braess's network, selfish drivers take 20 and the best plan takes 15."""
    assert trained("dilemmas/braess", "cora", normalize_obs=False, actor_lr=3e-3)[2] > -15.4


@dataclass
class PaidRelay(Relay):
    """Each agent earns its number plus 1 while it lives. The last one dies after two steps."""

    def step(self, key, state, actions):
        rewards = self.observe(state).alive * jnp.arange(1.0, 4.0)
        state, outcome = super().step(key, state, actions)
        return state, outcome._replace(reward=rewards)


@pytest.mark.slow
def test_each_value_is_that_of_the_agents_own_reward_whatever_the_dead_observe():
    changes = {"gamma": 0.5, "agent_ids": True, "hidden_size": 16, "updates": 400}
    found = [
        experience_and_credits(*trained(PaidRelay(dead_obs=seen), "cora", **changes)[:2])
        for seen in (0.0, 1e3)
    ]
    (experience, credits), (other, _) = found
    np.testing.assert_allclose(experience.local.values, other.local.values, atol=1e-3)
    assert not credits[~experience.alive].any()
    first_steps = experience.local.values[1:][experience.ended[:-1]]
    np.testing.assert_allclose(first_steps[:, 2], 3 + 0.5 * 3, atol=0.15)
    # The dead share one value, whose truth is 0, but which V fits from few samples.
    np.testing.assert_allclose(experience.local.values[~experience.alive], 0, atol=0.4)
    # The first agent's episode is won after 3 steps, or is cut short and so never ends.
    assert ((first_steps[:, 0] > 1.6) & (first_steps[:, 0] < 2.15)).all()


@pytest.mark.parametrize("recurrent", [False, True])
@pytest.mark.parametrize("algo", ["ippo", "cora", "neighbour-sum"])
def test_one_agent_and_recurrent_networks_trace(algo, recurrent):
    for env in (Ring(agents=1), Ring(agents=3, continuous=True)):
        settings = replace(SETTINGS, recurrent=recurrent, share_parameters=not recurrent)
        trainer = Trainer(open_batch(make(env), 4), algo, settings)
        state = jax.eval_shape(trainer.init, KEY, settings.hyper)
        chex.assert_trees_all_equal_shapes_and_dtypes(
            state, jax.eval_shape(trainer.update, state)[0]
        )


def test_a_custom_rule_reads_the_rewards_and_the_neighbours():
    seen = {}

    def assign(key, state, experience, hyper):
        seen.update(rewards=experience.agent_rewards.shape, slots=experience.neighbours.shape)
        return state, experience.agent_rewards, {}

    method = Method("", lambda spec, settings: CreditRule(lambda key: (), assign))
    trainer = Trainer(open_batch(make(NamedRing()), 4), method, SETTINGS)
    jax.eval_shape(trainer.update, jax.eval_shape(trainer.init, KEY, SETTINGS.hyper))
    assert seen == {"rewards": (8, 4, 10), "slots": (8, 4, 10, 3)}


def test_cora_has_a_game_for_each_agent_only_with_their_rewards_and_the_setting():
    def is_local(env, **changes):
        settings = replace(SETTINGS, **changes)
        return Trainer(open_batch(make(env), 4), "cora", settings).method.local_value

    assert is_local(Ring())
    assert not is_local(Ring(), local_games=False) and not is_local(Relay())


@pytest.mark.slow
def test_no_array_of_an_update_grows_faster_than_the_team():
    def largest(agents):
        env = make("teams/traffic", agents=agents)
        settings = default_settings("teams/traffic", "cora", spec=env.spec)
        trainer = Trainer(open_batch(env, 2), "cora", settings)
        state = jax.eval_shape(trainer.init, KEY, settings.hyper)
        shapes = re.findall(r"tensor<([\dx]+)x\w+>", jax.jit(trainer.update).lower(state).as_text())
        return max(math.prod(map(int, shape.split("x"))) for shape in set(shapes))

    assert largest(1_024) <= 16 * largest(64)

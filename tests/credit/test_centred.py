from dataclasses import replace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs.errors import UsageError
from cora_jax import all_coalitions
from cora_jax.config.methods import METHODS
from cora_jax.credit.baselines import optimistic
from cora_jax.credit.centred_critic import CentredCritic
from cora_jax.settings import Settings
from tests.credit.games import brute_force, randomized, small_game

KEY = jax.random.PRNGKey(0)
SETTINGS = Settings(hidden_size=16, epochs=20, minibatches=1, credit_lr=0.01)


@pytest.mark.parametrize("continuous", [False, True])
def test_coalition_advantages_match_the_brute_force_expectation(continuous):
    _, batch = small_game(continuous)
    critic = CentredCritic(8)

    def features(actions):
        return batch.policy.deviations(actions) * batch.alive[..., None]

    params = randomized(jax.eval_shape(critic.init, KEY, batch.inputs, features(batch.actions)))

    def parts(actions):
        return critic.apply(params, batch.inputs, features(actions))

    with_nobody = np.vstack([all_coalitions(3), np.zeros((1, 3), bool)])
    expected = brute_force(lambda actions: parts(actions).total(), batch, with_nobody)
    assert np.abs(expected[..., :-1]).max() > 0.1
    np.testing.assert_allclose(parts(batch.actions).worth(with_nobody), expected, atol=1e-4)


def additive_game():
    """Each step is an episode, whose advantage is a sum of terms of the agents' own."""
    spec, batch = small_game(shape=(16, 32))
    own = batch.policy.deviations(batch.actions)[..., 2] * batch.alive * jnp.array([1, 2, -3])
    ids = jnp.broadcast_to(jnp.eye(3, 5), batch.inputs.shape)
    total, ended = own.sum(-1), jnp.ones_like(batch.ended)
    values = {"targets": total, "advantages": total, "values": 0 * total}
    return spec, batch._replace(network_inputs=ids, ended=ended, **values), own


@pytest.fixture(scope="module")
def trained():
    spec, batch, own = additive_game()
    rule = METHODS["cora"].rule(spec, SETTINGS)
    assign, state = jax.jit(rule.assign), jax.jit(rule.init)(KEY)
    for _ in range(30):
        state, _, _ = assign(KEY, state, batch, SETTINGS.hyper)
    return assign, state, batch, own


def test_cora_gives_each_agent_its_own_term_and_says_how_well_it_knows(trained):
    assign, state, batch, own = trained
    _, credits, metrics = assign(KEY, state, batch, SETTINGS.hyper)
    assert (credits - own).std() < 0.1 * own.std() and credits[0, 0, 2] == 0
    assert metrics["explained_variance"] > 0.98 and metrics["off_equal_split"] > 0.9
    assert metrics["calibration_slope"] == pytest.approx(1, abs=0.1)
    assert metrics["solver_converged"] == 1 and metrics["epsilon"] < 0.05


def test_a_critic_on_the_actors_features_learns_from_them_alone():
    spec, batch, own = additive_game()
    features = jnp.broadcast_to(
        jnp.eye(3, SETTINGS.hidden_size), (*own.shape, SETTINGS.hidden_size)
    )
    batch = batch._replace(network_inputs=0 * batch.inputs, actor_features=features)
    rule = METHODS["cora"].rule(spec, replace(SETTINGS, actor_features=True))
    assign, state = jax.jit(rule.assign), jax.jit(rule.init)(KEY)
    for _ in range(30):
        state, credits, _ = assign(KEY, state, batch, SETTINGS.hyper)
    assert rule.reads_features and (credits - own).std() < 0.1 * own.std()


def test_cora_takes_the_noise_of_later_steps_out_of_gae(trained):
    assign, state, batch, own = trained
    ended = jnp.broadcast_to(jnp.arange(16)[:, None] % 2 == 1, batch.ended.shape)
    gae = batch.targets + jnp.where(ended, 0, 0.99 * 0.95 * jnp.roll(batch.targets, -1, 0))
    credits = assign(KEY, state, batch._replace(ended=ended, advantages=gae), SETTINGS.hyper)[1]
    assert (credits - own).std() < 0.15 * own.std()


def test_a_critic_that_is_wrong_leaves_mappos_credits(trained):
    assign, state, batch, _ = trained
    batch = batch._replace(targets=-batch.targets, advantages=-batch.advantages)
    state = state._replace(covariance=jnp.float32(0))
    credits = assign(KEY, state, batch, SETTINGS.hyper)[1]
    np.testing.assert_allclose(credits, batch.advantages[..., None] * batch.alive, atol=1e-6)


@pytest.mark.parametrize("name", ["coma", "shapley", "banzhaf", "cis", "solidarity"])
def test_the_other_concepts_split_the_same_critics_game(trained, name):
    _, state, batch, own = trained
    rule = METHODS[name].rule(small_game()[0], SETTINGS)
    credits = jax.jit(rule.assign)(KEY, state, batch, SETTINGS.hyper)[1]
    if name == "solidarity":  # With three agents, it keeps 5/12 of a departure from the mean.
        own = own.mean(-1, keepdims=True) + 5 / 12 * (own - own.mean(-1, keepdims=True))
    assert (credits - own).std() < 0.1 * own.std()


class OptimismTest(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_it_drops_losses_and_weighs_large_gains_more(self):
        transform, advantages = self.variant(optimistic), jnp.array([-4.0, 1, 2])
        found = [transform(advantages, power) for power in (0.0, 1.0, 3.0)]
        np.testing.assert_allclose(found, [[-4, 1, 2], [0, 1, 2], [0, 0.25, 2]], rtol=1e-6)
        np.testing.assert_array_equal(transform(-jnp.ones(2), 2.0), 0)


def test_fewer_coalitions_than_the_anchors_are_refused():
    with pytest.raises(UsageError, match="at least 6"):
        METHODS["cora"].rule(small_game()[0], Settings(coalitions=5))

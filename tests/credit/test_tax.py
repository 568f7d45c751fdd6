"""The tax, on rollouts in which each action's effect on the others is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_jax.credit.tax import Tax, _ridge_inverse, step_towards

SHAPE = (16, 2, 8)  # time, env, agent
DIRECT = 2 / 8
NOISE = 3.0
EFFECTS = {
    "none": lambda obs, coin, gain: 0 * coin,
    "of the action": lambda obs, coin, gain: -coin,
    "of the action where it is taken": lambda obs, coin, gain: coin * obs[..., 0],
    "of what the agent gains": lambda obs, coin, gain: -gain,
}


@jax.jit
def last_levy(weights, borne_out=1.0):
    """The regression's tax on the 300th rollout, and the true mixture of the `EFFECTS`."""

    def rollout(tax, key):
        obs_key, coin_key, noise_key = jax.random.split(key, 3)
        obs = jax.random.normal(obs_key, (*SHAPE, 3))
        coin = jax.random.bernoulli(coin_key, shape=SHAPE) - 0.5
        gain = coin * obs[..., 1] * obs[..., 2]  # No linear function of the observation gives it.
        effects = jnp.stack([effect(obs, coin, gain) for effect in EFFECTS.values()], -1) @ weights
        noise = NOISE * jax.random.normal(noise_key, (*SHAPE[:2], 1))
        y = borne_out * effects + noise
        tax, levied = tax.levy(obs, jnp.stack([coin, -coin], -1), gain, effects + noise / 4, y)
        return tax, ((levied - DIRECT * (y - y.mean())) / (1 - DIRECT), effects)

    keys = jax.random.split(jax.random.PRNGKey(0), 300)
    return jax.tree.map(lambda x: x[-1], jax.lax.scan(rollout, Tax.empty(3, 2), keys)[1])


@pytest.mark.parametrize("name", list(EFFECTS)[1:])
def test_it_finds_an_effect_under_noise_that_is_six_times_as_large(name):
    levied, effects = last_levy(np.float32([each == name for each in EFFECTS]))
    assert np.corrcoef(levied.ravel(), effects.ravel())[0, 1] > 0.97
    assert 0.7 < levied.std() / effects.std() < 1.3


def test_noise_alone_is_hardly_taxed():
    assert last_levy(np.float32([1, 0, 0, 0]))[0].std() < 0.005 * NOISE


def test_a_harm_that_later_steps_undo_is_hardly_taxed():
    levied, effects = last_levy(np.float32([0, 1, 0, 0]), borne_out=0.0)
    assert levied.std() < 0.2 * effects.std()


def test_a_policy_that_has_stopped_exploring_gets_a_finite_tax():
    """Its actions' moments decay through all sizes, down to 0."""
    obs, y = jax.random.normal(jax.random.PRNGKey(0), (*SHAPE, 3)), jnp.zeros(SHAPE)

    def rollout(tax, size):
        return tax.levy(obs, size * obs[..., :2], y, obs[..., 0], obs[..., 0])

    start = Tax.empty(3, 2)
    for size in (1e-12, 1e-19, 0.0):
        assert np.isfinite(jax.lax.scan(rollout, start, jnp.full(3, size))[1]).all()


@pytest.mark.parametrize(("cancelled", "least", "most"), [(0.0, 0, 0.05), (0.95, 1, 1)])
def test_credits_move_to_the_teams_advantage_only_where_noise_cancels(cancelled, least, most):
    own = np.random.default_rng(0).normal(size=(512, 64)).astype(np.float32)
    own -= cancelled * own.mean(-1, keepdims=True)
    of_team, alive = own.sum(-1, keepdims=True), np.ones(own.shape, bool)
    share = step_towards(of_team, own, alive).std() / (of_team - own).std()
    assert least - 1e-3 <= share <= most + 1e-3


@pytest.mark.parametrize(("size", "ridge"), [(65, 0.3), (100, 0.05)])
def test_newtons_iteration_inverts_even_a_matrix_of_rank_one(size, ridge):
    vector = np.random.default_rng(0).normal(size=size)
    moments = np.outer(vector, vector)
    expected = np.linalg.inv(moments + ridge * np.trace(moments) / size * np.eye(size))
    np.testing.assert_allclose(_ridge_inverse(jnp.float32(moments), ridge), expected, atol=0.02)

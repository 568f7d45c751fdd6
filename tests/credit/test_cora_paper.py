import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs.errors import UsageError
from cora_jax.core import all_coalitions
from cora_jax.credit import paper_critics
from cora_jax.credit.cora_paper import Algorithm1, cora_no_std, cora_paper
from cora_jax.credit.paper_critics import MonteCarloQ, QuadraticQ
from cora_jax.settings import Settings
from tests.credit.games import brute_force, randomized, small_game

KEY = jax.random.PRNGKey(0)
COALITIONS = all_coalitions(3)
EACH_STEP = jnp.stack([COALITIONS, COALITIONS[::-1]])


@pytest.mark.parametrize(
    ("critic", "continuous", "tolerance"),
    [(MonteCarloQ, False, 0.02), (QuadraticQ, False, 1e-5), (QuadraticQ, True, 1e-5)],
)
def test_coalition_advantages_match_the_brute_force_expectation(critic, continuous, tolerance):
    spec, batch = small_game(continuous)
    rule = Algorithm1(critic(spec, Settings(hidden_size=8, mc_samples=4096)))
    twins = randomized(jax.eval_shape(rule.init, KEY).params)

    def both_qs(actions):
        encoded = batch.policy.encode(actions) * batch.alive[..., None]
        return jax.vmap(rule.q.apply, (0, None, None))(twins, batch.states, encoded)

    # The minimum comes after the expectation, and Q is in units of mean 5 and scale 2.
    expected = 5 + 2 * brute_force(both_qs, batch, COALITIONS).min(0) - batch.values[..., None]
    expected = np.stack([expected[0], expected[1][:, ::-1]])
    found = jax.jit(rule.coalition_advantages)(twins, KEY, batch, EACH_STEP)
    spread = np.ptp(expected, axis=-1).max()
    np.testing.assert_allclose(found, expected, atol=tolerance * spread, rtol=1e-5)


def test_chunking_does_not_change_the_estimate(monkeypatch):
    spec, batch = small_game()
    rule = Algorithm1(MonteCarloQ(spec, Settings(hidden_size=8, mc_samples=3)))
    twins = randomized(jax.eval_shape(rule.init, KEY).params)
    estimates = []
    for floats in (1, 10**6):
        monkeypatch.setattr(paper_critics, "CHUNK_FLOATS", {"cpu": floats, "accelerator": floats})
        estimates.append(rule.coalition_advantages(twins, KEY, batch, EACH_STEP))
    np.testing.assert_allclose(*estimates, atol=1e-5)


def test_the_twins_learn_the_one_step_target_and_credits_sum_to_gae():
    spec, batch = small_game()
    settings = Settings(hidden_size=16, epochs=300, minibatches=1, credit_lr=0.02, reg=1e4)
    rule = cora_paper(spec, settings)
    assign = jax.jit(rule.assign)
    twins, credits, before = assign(KEY, jax.jit(rule.init)(KEY), batch, settings.hyper)
    np.testing.assert_allclose(credits.sum(-1), batch.advantages, atol=1e-5)
    assert credits[0, 0, 2] == 0
    assert before["off_equal_split"] == 0
    after = assign(KEY, twins, batch, settings.hyper)[2]
    assert after["explained_variance"] > 0.99 > before["explained_variance"]
    assert after["calibration_slope"] == pytest.approx(1, abs=0.05)

    without_std = jax.jit(cora_no_std(spec, settings).assign)(KEY, twins, batch, settings.hyper)
    assert without_std[2]["off_equal_split"] > 0.5


def test_more_coalitions_than_exist_are_refused():
    with pytest.raises(UsageError, match="only 6"):
        cora_paper(small_game()[0], Settings(coalitions=7))

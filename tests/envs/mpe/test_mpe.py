import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import make
from cora_envs.reading.random_play import play_randomly

KEY = jax.random.PRNGKey(0)


def test_mpe_pays_the_mean_reward_and_is_cut_short_after_26_steps():
    env = make("mpe/simple_spread")
    state, actions = env.reset(KEY), jnp.array([1, 2, 3])
    rewards = env.env.step_env(KEY, state.inner, dict(zip(env.env.agents, actions, strict=True)))[2]
    assert env.step(KEY, state, actions)[1].reward == pytest.approx(np.mean([*rewards.values()]))
    played = play_randomly(env, 2, 53)
    assert np.flatnonzero(played.outcome.truncated[:, 0]).tolist() == [25, 51]
    assert not played.outcome.terminated.any() and played.observation.alive.all()
    starts = played.observation.state[[25, 51]].reshape(4, -1)
    assert len(np.unique(starts, axis=0)) == 4
    assert (played.reached_state[25] != played.observation.state[25]).any()


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_a_step_is_jaxmarls_with_the_same_key(noise):
    world = type(make("mpe").env)(u_noise=jnp.full(3, noise))
    env, key = make(world), jax.random.PRNGKey(7)
    state, actions = env.reset(KEY), jnp.array([1, 2, 3])
    expected = world.step_env(key, state.inner, dict(zip(world.agents, actions, strict=True)))[1]
    np.testing.assert_allclose(env.step(key, state, actions)[0].inner.p_vel, expected.p_vel, 1e-6)

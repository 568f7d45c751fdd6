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


@pytest.mark.parametrize("task", ["simple_spread", "simple_speaker_listener"])
def test_mpe_follows_jaxmarls_trajectory(task):
    ours = make(f"mpe/{task}")
    played = [play_randomly(env, 4, 30) for env in (ours, make(type(ours.env)()))]
    for found, expected in zip(*map(jax.tree.leaves, played), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("task", ["simple_spread", "simple_reference", "simple_speaker_listener"])
def test_a_constant_key_loses_no_noise(task):
    world = make(f"mpe/{task}").env
    assert not (world.u_noise.any() or world.c_noise.any())

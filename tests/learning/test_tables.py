"""An array with several axes may be a picture, or a table whose entries have their own units."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cora_jax
from cora_envs import EnvSpec, Observation, Outcome
from cora_envs.spaces.images import is_table
from cora_jax.learning.networks.encoder import Encoder
from cora_jax.settings import Settings
from tests.learning.pictures import Wide
from tests.tiny import slow


def highs(shape, *changes, usual=1.0):
    high = np.full(shape, usual)
    for where, value in changes:
        high[where] = value
    return high


TABLES = {
    "narrow": highs((12, 3)),
    "a column in metres": highs((8, 8), (np.s_[:, 0], 1e3)),
    "a row in metres": highs((6, 9), (np.s_[2], 1e3)),
    "with one channel": highs((3, 2, 1)),
    "a large one": highs((40, 20), (np.s_[:, 3], 1e3)),
    "in bytes": highs((10, 8), (np.s_[:, :4], 255)),
    "a history of tables": highs((4, 8, 8), (np.s_[..., 0], 1e3)),
    "five planes first": highs((5, 7, 7), (np.s_[0], 1e3)),
    "features on two axes": highs((6, 2, 2), (np.s_[:, 1, 0], 1), usual=1e3),
    "a clock in a corner": highs((7, 7), (np.s_[0, 0], 500)),
}
PICTURES = {
    "a grid with a wall": highs((7, 7), (np.s_[0], 0)),
    "a grid of a few codes": highs((7, 7), (np.s_[3], 9)),
    "channels in their own units": highs((4, 5, 26), (np.s_[..., 3], 1e3)),
    "channels first": highs((3, 9, 9), (np.s_[1], 1e3)),
    "pixels with a shadow": highs((32, 24, 3), (np.s_[5], 4), usual=255),
    "the same from 0 to 1": highs((32, 24, 3), (np.s_[5], 0.01)),
}


@pytest.mark.parametrize("name", TABLES | PICTURES)
def test_an_array_is_a_table_where_a_shared_scale_would_hide_a_feature(name):
    high = (TABLES | PICTURES)[name]
    assert is_table(high.shape, 0 * high.ravel(), high.ravel()) == (name in TABLES)


@pytest.mark.parametrize("torso", [None, Wide()])
def test_each_entry_of_a_table_is_standardised_and_only_a_torso_gets_its_shape(torso):
    shapes = {"obs_shape": (3, 2), "state_shape": (2, 3, 2)}
    spec = EnvSpec((6, 6), (2, 2), 12, 4, **shapes, obs_is_table=True, state_is_table=True)
    obs = np.random.default_rng(0).random((50, 2, 6), np.float32) * np.float32([1e3, 1] * 3)
    settings = Settings(agent_ids=False)
    encoders = Encoder.of_observations(spec, settings), Encoder.of_states(spec, settings, torso)
    for encoder, x in zip(encoders, (obs, obs.reshape(50, 12)), strict=True):
        found = encoder.for_torso(torso).read(encoder.track(encoder.init(), x), x)
        if torso:
            assert found.normalized().shape[2:] == (3, 2)
            found = found.normalized()
        np.testing.assert_allclose(found.reshape(-1, x.shape[-1]).std(0), 1, atol=1e-4)
    assert Encoder.of_observations(spec, replace(settings, tables=False)).image_shape == (3, 2)


@dataclass
class Vehicles:
    """Each agent copies the first vehicle's signal, which stands beside places in metres."""

    shape: tuple[int, ...]

    @property
    def spec(self):
        size = int(np.prod(self.shape))
        return EnvSpec((size, size), (2, 2), 2 * size, 4)

    def reset(self, key):
        draws = jax.random.uniform(key, (2, *self.shape))
        return (1000 * draws).at[:, :, 1].set(draws[:, :, 1].round())

    def observe(self, state):
        return Observation(state, state, jnp.ones((2, 2), bool), jnp.ones(2, bool))

    def step(self, key, state, actions):
        no, signals = jnp.array(False), state[:, 0, 1].reshape(2, -1)[:, 0]
        return self.reset(key), Outcome((actions == signals).mean(), no, no, no)


@pytest.mark.parametrize(("shape", "network"), [slow((6, 5), None), slow((3, 2, 2), Wide())])
def test_a_signal_beside_large_numbers_is_learnt(shape, network, tmp_path):
    settings = {"num_envs": 16, "rollout_steps": 16, "hidden_size": 16}
    config = cora_jax.Config(
        env=Vehicles(shape), algo="mappo", network=network, steps=30_000, settings=settings
    )
    run = cora_jax.train(replace(config, out=tmp_path), quiet=True)
    assert run.summary["seeds"][0]["episode_return"] > 3.9

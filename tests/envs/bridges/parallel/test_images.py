"""Images keep their shape and their bytes on the way through a bridge."""

import numpy as np
import pytest

from cora_envs import make
from cora_envs.adapters import gym
from cora_envs.errors import UsageError
from cora_envs.reading.random_play import play_randomly
from tests.envs.bridges.parallel.probing import episode, probed, said
from tests.extras import needs

needs("pettingzoo", "pettingzoo")

from gymnasium import spaces  # noqa: E402

from tests.envs.bridges.teams import PICTURE, PIXELS, Camera, Pair, Turns  # noqa: E402


def images_of(spec):
    return spec.obs_shape, spec.obs_dtype, spec.state_shape, spec.state_dtype


class CameraInTurns(Turns):
    def observation_space(self, agent):
        return PIXELS

    def observe(self, agent):
        return PICTURE


class PairOfCameras(Pair):
    observation_space = spaces.Tuple([PIXELS] * 2)

    def reset(self, seed=None, options=None):
        return (PICTURE,) * 2, super().reset()[1]

    def step(self, actions):
        return (PICTURE,) * 2, *super().step(actions)[1:]


@pytest.mark.parametrize(
    "probe",
    [
        lambda: probed(Camera),
        lambda: probed(Camera(masked=True)),
        lambda: probed(CameraInTurns),
        lambda: probed(PairOfCameras, gym),
    ],
)
def test_each_api_keeps_an_images_shape_and_bytes(probe):
    team = probe()
    assert images_of(team.spec) == ((2, 4, 3), "uint8", (2, 2, 4, 3), "uint8") and not said(team)
    view = team.reset(0)
    assert view.agents.dtype == np.uint8 and view.agents[0].tolist() == list(range(200, 224))


def test_a_state_has_its_own_shape_and_type():
    class Watched(Camera):
        def state(self):
            return np.full((5, 6), 0.5)

    assert images_of(probed(Watched).spec) == ((2, 4, 3), "uint8", (5, 6), "float32")


def test_a_space_of_bytes_rounds_nothing():
    class Blurred(Camera):
        blurs_from = 2

        def picture(self, agent):
            return PICTURE + 0.5 if self.t >= self.blurs_from else PICTURE

    assert episode(probed(Blurred))[0][2].agents[0, 0] == 200.5
    env = Blurred()
    env.blurs_from = 9
    team = probed(env)
    env.blurs_from = 2
    with pytest.raises(UsageError, match=r"uint8 throughout the trial, but now holds 200\.5"):
        episode(team)


@pytest.mark.slow
def test_bytes_cross_from_the_workers_as_bytes():
    steps = play_randomly(make(Camera, workers=1), 2, 3)
    for array in (*steps.observation[:2], steps.reached_obs, steps.reached_state):
        assert array.dtype == np.uint8
    assert steps.reached_obs[:, 1, :, 0].tolist() == [[201, 211], [202, 212], [203, 213]]
    assert steps.observation.state[2, 0].tolist() == [*range(200, 224), *range(210, 234)]
    assert steps.outcome.reward.tolist() == [[1, 1]] * 3

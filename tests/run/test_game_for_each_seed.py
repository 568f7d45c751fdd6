import numpy as np
import pytest

from cora_envs import make
from cora_envs.errors import UsageError
from cora_envs.reading.random_play import play_randomly
from cora_jax import load_policy, train
from tests.tiny import tiny

SMALL = {"agents": 2, "actions": 2, "steps": 1, "seed": 4}


def test_each_seed_learns_its_own_game_and_scores_a_share_of_its_optimum(tmp_path):
    options = SMALL | {"agents": 1, "actions": 3}
    config = tiny(tmp_path, env_options=options | {"games": 3}, seed=1, seeds=3, actor_lr=0.03)
    chosen = []
    for score in train(config, quiet=True).summary["seeds"]:
        (payoffs,) = make("matrix", **options | {"seed": 4 + score["seed"] % 3}).payoffs
        chosen.append(int(load_policy(tmp_path, score["seed"]).act(np.ones((1, 1)))[0][0]))
        assert chosen[-1] == payoffs.argmax()
        assert score["episode_return"] == pytest.approx(1)
    assert len(set(chosen)) > 1


@pytest.mark.parametrize("task", ["matrix/peaks_5", "differential"])
def test_training_sees_the_games_own_rewards(task):
    third = make(task, seed=2)
    own, drawn = (play_randomly(x, 2, 10) for x in (third, make(task, seed=2, games=2)))
    np.testing.assert_allclose(drawn.shaped_outcome.reward, own.outcome.reward, atol=1e-5)
    shares = own.outcome.reward / third.spec.optimum
    np.testing.assert_allclose(drawn.outcome.reward, shares, atol=1e-6)


def test_a_game_without_a_positive_optimum_has_no_shares():
    with pytest.raises(UsageError, match="no positive optimum"):
        make("matrix", agents=1, actions=2, steps=1, games=64)

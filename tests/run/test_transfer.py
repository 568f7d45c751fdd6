import flax.linen as nn
import jax
import numpy as np
import pytest

from cora_envs import EnvSpec
from cora_envs.errors import UsageError
from cora_jax import compare, evaluate, load_policy, resume, train
from cora_jax.cli import run_command
from cora_jax.learning.networks.torsos import Torsos
from cora_jax.policies.acting import TrainedPolicy
from cora_jax.policies.transfer import moved_policies
from cora_jax.ppo.policy import Policy
from cora_jax.settings import Settings
from tests.run.weights import with_random_weights
from tests.tiny import UPDATE, arrays, scores, tiny

SPREAD = {"env": "mpe", "algo": "cora", "seeds": 1, "steps": 2 * UPDATE, "eval_every": 0}


def assert_same_actors(one, other):
    jax.tree.map(np.testing.assert_array_equal, one.params.actors, other.params.actors)


@pytest.mark.slow
def test_entity_networks_move_between_team_sizes(tmp_path, capsys):
    small, large = tmp_path / "small", tmp_path / "large"
    one_game = SPREAD | {"local_games": False}  # The tax and the neighbours' slots follow the size.
    train(tiny(small, **one_game, entity_size=4), quiet=True)
    moved = evaluate(small, env_options={"agents": 4}).seeds
    frozen = {"actor_lr": 0, "critic_lr": 0, "credit_lr": 0, "env_options": {"agents": 4}}
    config = tiny(large, **one_game | frozen, init_from=small)
    train(config, quiet=True)
    assert "starts anew" not in capsys.readouterr().err
    before, after = arrays(small), arrays(large)
    weights = [name for name in before if ".params." in name and "optimizer" not in name]
    assert {name.split(".")[1] for name in weights} == {"policy", "value", "credit"}
    assert all((before[name] == after[name]).all() for name in weights)
    # A fourth landmark is a fourth distance to pay for.
    assert moved[0]["episode_return"] < scores(small)[0]["episode_return"] < 0
    small.rename(tmp_path / "gone")
    assert train(config, resume=True).folder == large
    assert resume(large, steps=3 * UPDATE, quiet=True).summary["env_steps"] == 3 * UPDATE
    with pytest.raises(UsageError, match="kind of action is discrete there and continuous here"):
        evaluate(large, env_options={"continuous": True})


def test_each_seed_starts_from_its_own_and_further_ones_take_turns(short, tmp_path):
    train(tiny(tmp_path / "warm", seed=1, steps=UPDATE, actor_lr=0, init_from=short), quiet=True)
    for seed, parent in ((1, 1), (2, 2), (3, 0)):
        assert_same_actors(load_policy(tmp_path / "warm", seed), load_policy(short, parent))
    assert all("init_from=" in row.method for row in compare(tmp_path).rows)


def test_a_flat_policy_plays_another_game_of_its_size(short):
    other = evaluate(short, env="matrix/peaks_5").seeds
    assert all(score["episode_return"] < 0 for score in other)  # Nearly every payoff there is.


def test_shapes_that_cannot_match_are_named_before_a_folder_is_made(short, tmp_path, capsys):
    assert run_command(["eval", str(short), "--env-options", "agents=3", "steps=4"]) == 2
    said = capsys.readouterr().err
    assert "agents is 4 there and 3 here" in said and "size is 10 there and 4 here" in said
    with pytest.raises(UsageError, match="hidden_size is 8 there and 16 here"):
        train(tiny(tmp_path / "wide", hidden_size=16, init_from=short))
    assert not (tmp_path / "wide").exists()


def team_of(agents, image=(), torso=None, last_size=12, **settings):
    sizes = (*[12] * (agents - 1), last_size)
    spec = EnvSpec(sizes, (2,) * agents, 1, 5, continuous=True, obs_shape=image)
    return Policy(spec, Settings(hidden_size=8, **settings), Torsos(torso))


@pytest.mark.parametrize(("agents", "image"), [(2, ()), (7, ()), (7, (3, 4, 1))])
def test_in_another_team_size_equal_agents_take_the_saved_ids_in_turn(agents, image):
    old, new, turns = team_of(3, image), team_of(agents, image), np.arange(agents) % 3
    params = with_random_weights(old)
    moved = moved_policies(jax.tree.map(lambda x: x[None], params), old, new)
    obs = np.broadcast_to(np.random.default_rng(0).normal(size=(20, 1, 12)), (20, 3, 12))
    expected = np.asarray(TrainedPolicy(old, params).act(obs)[0])
    assert not np.allclose(expected[:, 0], expected[:, 1], atol=0.01)
    found = TrainedPolicy(new, jax.tree.map(lambda x: x[0], moved)).act(obs[:, turns])[0]
    np.testing.assert_allclose(found, expected[:, turns], atol=1e-5)


@pytest.mark.parametrize(
    ("team", "cause"),
    [
        ({"share_parameters": False}, "share_parameters"),
        ({"last_size": 5}, "agents differ.*agent_ids"),
        ({"torso": nn.Dense(4)}, "network reads.*agent_ids"),
    ],
)
def test_what_ties_a_policy_to_its_teams_size_is_named(team, cause):
    with pytest.raises(UsageError, match=f"3 there and 6 here; .*{cause}"):
        moved_policies(None, team_of(3, **team), team_of(6, **team))


class OverTheTeam(nn.Module):
    across_agents = True

    @nn.compact
    def __call__(self, x, alive, neighbours):
        return x + nn.Dense(1)(x.reshape(len(x), 1, -1))


def test_weights_that_depend_on_the_teams_size_are_refused():
    teams = (team_of(agents, torso=OverTheTeam(), agent_ids=False) for agents in (3, 6))
    with pytest.raises(UsageError, match="depend on the number of agents"):
        moved_policies(None, *teams)

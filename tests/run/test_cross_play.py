"""Pairs of policies, in a game whose scores follow from their distributions."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

from cora_envs import EnvSpec, Observation, Outcome
from cora_envs.errors import UsageError
from cora_jax import cross_play, load_policy, train
from cora_jax.cli import run_command
from examples import teammates
from tests.release.recorded import RELEASES
from tests.tiny import UPDATE, scores, tiny

WEIGHTS = np.array([1, 10, 100])


class Digits:
    """One step, whose reward has each of three agents' actions as a digit."""

    spec = EnvSpec((1, 1, 1), (3, 3, 3), 1, 1)

    def reset(self, key):
        return jnp.zeros(1)

    def step(self, key, state, actions):
        no = jnp.array(False)
        return state, Outcome(jnp.float32(actions @ WEIGHTS), ~no, no, no)

    def observe(self, state):
        return Observation(jnp.ones((3, 1)), state, jnp.ones((3, 3), bool), jnp.ones(3, bool))


@pytest.mark.slow
def test_each_half_of_the_team_acts_by_its_own_network_and_way(tmp_path):
    untrained = {"env": Digits(), "steps": UPDATE, "eval_every": 0, "actor_lr": 0}
    train(tiny(tmp_path / "a", **untrained, acting="greedy"), quiet=True)
    other = {"seeds": 1, "recurrent": True, "hidden_size": 4, "acting": "sampled"}
    train(tiny(tmp_path / "b", **untrained, **other), quiet=True)
    found = cross_play([tmp_path / "a", tmp_path / "b"], env=Digits(), episodes=2_000)

    obs = np.ones((3, 1))
    actions = [load_policy(tmp_path / "a", seed).act(obs)[0] for seed in range(3)]
    actions.append(load_policy(tmp_path / "b").distribution(obs)[0].probs @ np.arange(3))
    paid = np.array(actions) * WEIGHTS
    expected = paid[:, :2].sum(1)[:, None] + paid[:, 2]
    assert len(np.unique(expected[:3, :3])) > 3 and found.win_rate is None
    np.testing.assert_array_equal(found.episode_return[:3, :3], expected[:3, :3])
    np.testing.assert_allclose(found.episode_return[3, :3], expected[3, :3], atol=0.7)
    np.testing.assert_allclose(found.episode_return[:, 3], expected[:, 3], atol=7)
    assert found.names[-1] == f"{tmp_path / 'b'} seed 0, sampled"


def test_the_command_gives_a_figure_and_the_runs_own_scores_on_the_diagonal(short, capsys):
    assert run_command(["eval", str(short), "--cross", "--json"]) == 0
    matrix = np.array(json.loads(capsys.readouterr().out)["episode_return"])
    np.testing.assert_allclose(np.diag(matrix), [x["episode_return"] for x in scores(short)], 1e-5)
    assert len(np.unique(matrix)) > 3 and Image.open(short / "cross.png").width > 500


@pytest.mark.slow
def test_continuous_policies_keep_their_scores_in_the_table(tmp_path, capsys):
    train(tiny(tmp_path, env="differential", steps=UPDATE, acting="greedy"), quiet=True)
    assert run_command(["eval", str(tmp_path), "--cross", "--out", str(tmp_path / "x.pdf")]) == 0
    alone = np.mean([x["episode_return"] for x in scores(tmp_path)])
    assert f"Self-play scores {alone:.4g}" in capsys.readouterr().out
    assert (tmp_path / "x.pdf").read_bytes().startswith(b"%PDF")


def test_policies_without_a_common_task_are_refused(short, capsys):
    with pytest.raises(UsageError, match="another task"):
        cross_play([short, RELEASES / "0.1.0/particles"])
    with pytest.raises(UsageError, match="a game of its own"):
        cross_play(short, env_options={"games": 2})
    assert run_command(["eval", str(short), str(short)]) == 2
    assert "need --cross" in capsys.readouterr().err


@pytest.mark.slow
def test_an_agent_learns_beside_scripted_and_frozen_teammates(tmp_path):
    returns = teammates.main(tmp_path, steps=40_000)
    for name in ("scripted", "frozen"):
        summary = json.loads((tmp_path / name / "summary.json").read_text())
        (random,) = summary["by_acting"]["random"]
        assert returns[f"beside {name}"] > 0.6 * random["episode_return"]
    assert teammates.main(tmp_path, steps=40_000) == returns

"""A run plays both ways of acting, and is scored by the better one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import EnvSpec, Observation, Outcome
from cora_envs.errors import UsageError
from cora_jax import resume, train, tune
from cora_jax.store.evaluations import better_way
from cora_jax.store.folder import RunFolder
from cora_jax.store.metrics_csv import LogPoint
from cora_jax.store.summary import read_members
from tests.tiny import UPDATE, rows, tiny


class Alternate:
    """An agent is paid for action 0 or 1 unless it repeats itself, and sees nothing.

    A greedy policy earns at most 1, a fair coin between the two 10, and random play 7.5.
    """

    spec = EnvSpec((1, 1), (4, 4), state_size=1, max_steps=20)

    def reset(self, key):
        return jax.random.randint(key, (2,), 0, 4)

    def step(self, key, last, actions):
        no, paid = jnp.array(False), ((actions < 2) & (actions != last)).mean(dtype=jnp.float32)
        return actions.astype(jnp.int32), Outcome(paid, no, no, no)

    def observe(self, last):
        return Observation(jnp.ones((2, 1)), jnp.ones(1), jnp.ones((2, 4), bool), jnp.ones(2, bool))


def alternating(out, **changes):
    values = {"env": Alternate(), "seeds": 2, "eval_episodes": 64, "eval_every": 50 * UPDATE}
    return tiny(out, **values | {"gamma": 0.5} | changes)


def mean_return(scores):
    return np.mean([score["episode_return"] for score in scores])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(alternating(tmp_path_factory.mktemp("alternate"), actor_lr=0.01), quiet=True)


def test_a_policy_that_needs_its_noise_is_scored_with_it_and_shown_beside_the_others(run):
    summary, by_acting = run.summary, run.summary["by_acting"]
    assert summary["acting"] == "sampled" and summary["seeds"] == by_acting["sampled"]
    assert mean_return(by_acting["greedy"]) <= 1 and 9 < mean_return(summary["seeds"]) < 10.6
    assert mean_return(by_acting["random"]) == pytest.approx(7.5, abs=0.8)
    episodes = {way: scores[0]["episodes"] for way, scores in by_acting.items()}
    assert episodes == {"sampled": 64, "greedy": 16, "random": 16}
    assert all(words in repr(run) for words in (", sampled", "greedy return", "random return"))


def test_the_evaluations_and_the_best_policy_follow_the_choice(run):
    table = run.evaluations
    assert not table["greedy"].any() and table["greedy/episode_return"].max() <= 1
    np.testing.assert_array_equal(table["episode_return"], table["sampled/episode_return"])
    for member, best in zip(
        read_members(RunFolder(run.folder)), run.summary["best_env_steps"], strict=True
    ):
        curve = member.evaluations
        assert best == curve["env_steps"][curve["episode_return"].argmax()]
        assert member.final["episode_return"] > 9 > member.finals["greedy"]["episode_return"]
        assert member.evaluations_by["greedy"]["episode_return"].max() <= 1


def test_a_forced_way_is_the_only_one_played_and_changes_no_training(unbroken, tmp_path):
    summary = train(tiny(tmp_path, acting="sampled"), quiet=True).summary
    assert (summary["acting"], list(summary["by_acting"])) == ("sampled", ["sampled", "random"])
    assert rows(tmp_path) == rows(unbroken)
    forced, both = (rows(each, "evaluations.csv")[:-3] for each in (tmp_path, unbroken))
    assert [x["episode_return"] for x in forced] == [x["sampled/episode_return"] for x in both]
    assert "greedy" not in forced[0]

    config = RunFolder(tmp_path).config
    config.write_text(config.read_text().replace("acting: sampled", "acting: null"))
    with pytest.raises(UsageError, match="acting has changed"):
        resume(tmp_path, steps=201 * UPDATE)


@pytest.mark.parametrize(
    ("wins", "returns", "way"),
    [
        ((0.9, 0.5), (1, 2), "greedy"),
        ((0.5, 0.9), (2, 1), "sampled"),
        ((1 / 32, 0), (-39, -15), "sampled"),  # One lucky win decides nothing.
        ((np.nan, np.nan), (1, 1), "greedy"),
        ((np.nan, np.nan), (np.nan, 1), "greedy"),
    ],
)
def test_wins_decide_beyond_their_noise_and_a_member_that_went_nan_has_no_say(wins, returns, way):
    def point(win_rate, episode_return):
        values = {"episode_return": [episode_return, np.nan], "win_rate": [win_rate, np.nan]}
        return LogPoint(1, {k: np.array(x) for k, x in (values | {"episodes": [32, 0]}).items()})

    greedy, sampled = map(point, wins, returns)
    assert better_way({"greedy": greedy, "sampled": sampled}) == way


@pytest.mark.slow
def test_a_study_picks_its_winner_by_the_better_way(tmp_path):
    study = tune(alternating(tmp_path), space={"actor_lr": [0.0, 0.01]}, quiet=True)
    assert study.winners == {"mappo": {"actor_lr": 0.01}}
    assert set(study.trials["acting"]) == {"sampled"} and study.trials["score"].min() > 6.5
    assert ", sampled" in repr(study)

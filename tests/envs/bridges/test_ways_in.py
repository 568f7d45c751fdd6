"""Each way to name an environment from another library, through real workers."""

import re
import shlex
import threading
from pathlib import Path

import numpy as np
import pytest

from cora_envs import make
from cora_envs.adapters import library_of
from cora_envs.errors import UsageError
from cora_envs.reading.random_play import play_randomly
from cora_jax import train
from cora_jax.cli import run_command
from tests.extras import needs
from tests.tiny import ROOT, tiny

needs("pettingzoo", "pettingzoo")

from tests.envs.bridges import teams  # noqa: E402

TEAMS = teams.__name__


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (f"{TEAMS}:Team", {"length": "2"}),
        (f"pettingzoo/{TEAMS}:Team", {"length": "2"}),
        (teams.Team, {"length": 2}),
        (lambda: teams.Team(2), {}),
        (teams.Team(2), {}),
    ],
    ids=["name", "family", "class", "factory", "object"],
)
def test_a_pettingzoo_environment_in_any_form(source, options):
    outcome = play_randomly(make(source, workers=1, **options), 1, 4).outcome
    assert outcome.terminated.ravel().tolist() == [False, True] * 2 and (outcome.reward == 1).all()


def test_an_environment_is_known_by_its_api_and_not_by_its_base_classes():
    import gymnasium

    def without_bases(kind, *bases):
        return type("Plain", bases, {k: v for k, v in vars(kind).items() if k != "__dict__"})

    for kind, library in (
        (without_bases(teams.Team), "pettingzoo"),
        (without_bases(teams.Team, gymnasium.Env), "pettingzoo"),
        (type("Pickled", (teams.Team, gymnasium.utils.EzPickle), {}), "pettingzoo"),
        (without_bases(teams.Turns), "pettingzoo"),
        (without_bases(teams.Pair), "gym"),
    ):
        assert library_of(kind) == library_of(kind()) == library
    outcome = play_randomly(make(without_bases(teams.Pair), workers=1), 1, 1).outcome
    assert outcome.reward == 3


def test_an_object_that_cannot_reach_a_worker_is_refused():
    env = teams.Team()
    env.lock = threading.Lock()
    with pytest.raises(UsageError, match="Pass its class"):
        make(env)


def test_a_long_episode_is_played_to_its_end_and_an_endless_one_is_announced(capsys):
    outcome = play_randomly(make(teams.Team(1_200)), 1, 1_200).outcome
    assert outcome.terminated[-1] and not outcome.truncated.any()
    assert not capsys.readouterr().err
    assert make(teams.Team(np.inf)).spec.max_steps == 1_000
    assert "max_steps" in capsys.readouterr().err


def test_a_gymnasium_team_earns_the_sum_of_its_rewards():
    outcome = play_randomly(make(teams.Pair()), 1, 2).outcome
    assert (outcome.reward == 3).all() and outcome.terminated.all()


@pytest.mark.slow
def test_level_based_foraging_is_learned_and_its_clock_is_a_time_out(tmp_path):
    needs("lbforaging", "gym")
    name = "gym/Foraging-5x5-2p-1f-v3"
    played = play_randomly(make(name, workers=1, max_episode_steps=10), 8, 100).outcome
    assert played.truncated.any() and (played.terminated == (played.reward > 0)).all()
    chance = played.terminated.sum() / (played.terminated | played.truncated).sum()
    settings = {"num_envs": 16, "rollout_steps": 16, "hidden_size": 64, "epochs": 4}
    settings |= {"minibatches": 4, "actor_lr": 1e-2, "gamma": 0.9, "gae_lambda": 0.7}
    run = {"seeds": 1, "steps": 25_000, "log_every": None, "eval_every": 0, "eval_episodes": 64}
    options = {"workers": 1, "max_episode_steps": 10}
    config = tiny(tmp_path, env=name, env_options=options, **run, **settings)
    assert train(config, quiet=True).summary["seeds"][0]["episode_return"] > 0.7 > 2 * chance


def recipes():
    pages = "".join(
        (ROOT / "docs" / name).read_text("utf-8") for name in ("tasks.md", "bridges.md")
    )
    return re.findall(r"^cora (check --env [^#\n]*)", pages, re.MULTILINE)


@pytest.mark.parametrize("recipe", recipes())
def test_the_docs_recipes_pass_cora_check(recipe, tmp_path, monkeypatch, capsys):
    for family, module in (("vmas", "vmas"), ("gym", "lbforaging")):
        if f" {family}/" in recipe:
            needs(module, family)
    source = Path(teams.__file__).read_text()
    (tmp_path / "my_env.py").write_text(f"{source}\nparallel_env = MyEnv = Team\n")
    monkeypatch.chdir(tmp_path)
    assert run_command([*shlex.split(recipe), "--episodes", "2"]) == 0
    shown = capsys.readouterr().out
    assert "steps/s" in shown and "No fault was found" in shown
    if "my_env" in recipe:
        assert re.search(r"a to b +1 +1 +a choice of 3", shown) and re.search(
            r"return +3.000", shown
        )

import re
import sys

import pytest

import cora_jax
from cora_envs.errors import UsageError
from experiments import yardsticks
from tests.extras import needs


@pytest.fixture
def printed(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["yardsticks", *map(str, arguments)])
        yardsticks.main()
        return capsys.readouterr().out

    return run


def test_it_prints_the_known_scores_of_braesss_network(printed):
    text = printed("dilemmas/braess", "--option", "agents=4", "--episodes", 2)
    assert "braess, selfish: -20.00" in text and "braess, scripted: -15.00" in text


@pytest.mark.parametrize(
    ("arguments", "said"),
    [("--option agents", "NAME=VALUE"), ("--sample", "for --run"), ("--episodes 0", "positive")],
)
def test_bad_flags_are_named(printed, arguments, said):
    with pytest.raises(UsageError, match=said):
        printed(*arguments.split())


@pytest.mark.slow
def test_it_measures_a_run_on_sumo_beside_both_rules(printed, tmp_path, monkeypatch):
    needs("sumo_rl", "sumo")
    for name in ("SUMO_HOME", "LIBSUMO_AS_TRACI"):
        monkeypatch.setenv(name, "")
    task = {"env": "sumo/cologne3", "env_options": {"seconds": 100}, "algo": "mappo"}
    batch = {"num_envs": 1, "rollout_steps": 20, "minibatches": 1}
    config = cora_jax.Config(
        **task, settings=batch, steps=40, eval_episodes=1, out=tmp_path / "run"
    )
    run = cora_jax.train(config, quiet=True)
    text = printed("sumo/cologne3", "--option", "seconds=100", "--episodes", 1, "--run", run.folder)
    rows = re.findall(r"([\w-]+): queue ([\d.]+), delay ([\d.]+)", text)
    assert [row[0] for row in rows] == ["fixed-time", "max-pressure", run.summary["acting"]]
    assert len({row[1:] for row in rows}) == 3

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from cora_envs import check_env, make
from cora_jax.cli import run_command
from examples import callback, own_grid, paper_figures
from tests.tiny import ROOT, flags, rows


def test_the_readmes_example_prints_what_it_says(capsys):
    readme = (ROOT / "README.md").read_text("utf-8")
    code = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    exec(code, {})
    assert capsys.readouterr().out.strip() == code.strip().rpartition("# ")[2]


@pytest.mark.slow
def test_the_tutorials_commands_make_the_files_that_it_names(tmp_path, monkeypatch):
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    for line in "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines():
        program, *arguments = line.split()
        smaller = ["--steps=4096", "--hidden-size=8"] if arguments[0] == "tune" else []
        assert program == "cora" and run_command([*arguments, *smaller]) == 0
    config, figure, table = map(Path, re.findall(r"`(runs/\S+\.\w+)`", page))
    assert "algo: cora" in config.read_text("utf-8") and figure.read_bytes().startswith(b"%PDF")
    assert "cora" in table.read_text("utf-8") and "mappo" in table.read_text("utf-8")


@pytest.mark.slow
def test_the_callback_stops_its_run_at_the_first_good_log_point(tmp_path):
    run = callback.main(tmp_path)
    worst = run.curves["episode_return"].reshape(2, -1).min(axis=0)
    assert run.summary["stopped"] and worst[-1] > callback.GOOD_ENOUGH >= worst[:-1].max()


def test_the_docs_link_to_files_that_exist():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert Path(page.parent, target).exists(), (page.name, target)


@pytest.mark.slow
def test_a_users_env_and_rule_train_from_the_command_line(tmp_path):
    env, algo = "examples.own_env:Rendezvous", "examples.own_rule:by_surprise"
    check_env(make(env))
    options = flags(tmp_path, env=env, algo=algo, seeds=1, steps=320, env_options="agents=2")
    assert run_command(["train", *options]) == 0
    shares = np.array([float(row["largest_share"]) for row in rows(tmp_path)])
    assert ((shares >= 1 / 2) & (shares < 1)).all()


@pytest.mark.slow
def test_a_sweep_becomes_a_papers_figure_and_table(tmp_path):
    comparison = paper_figures.main(tmp_path, steps=640)
    assert comparison.against == "actor_lr" and comparison.methods.is_baseline.sum() == 3
    assert (tmp_path / "paper/comparison_sweep.pdf").read_bytes().startswith(b"%PDF")
    assert r"\label{tab:scores}" in (tmp_path / "scores.tex").read_text()


@pytest.mark.slow
def test_a_users_networks_learn_and_act_when_loaded_again(capsys):
    runpy.run_module("examples.own_network", run_name="__main__")
    score, actions = capsys.readouterr().out.splitlines()
    assert float(score.split()[1]) > 100 and actions.startswith("actions: [")  # Random play: 50.


def test_a_users_grid_keeps_its_shape_and_its_bytes():
    check_env(own_grid.Litter())
    spec = make(own_grid.Litter()).spec
    assert (spec.obs_shape, spec.obs_dtype, spec.state_shape) == ((6, 6, 3), "uint8", (6, 6, 2))

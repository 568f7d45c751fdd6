import json
from unittest import mock

import jax
import numpy as np
import pytest
from PIL import Image

from cora_envs.errors import UsageError
from cora_envs.registry import make
from cora_jax import evaluate, load_policy, resume, train, tune
from cora_jax.cli import run_command
from cora_jax.config.resolve import resolve
from cora_jax.report.publish import compare
from cora_jax.run.programs import Programs
from cora_jax.store.folder import RunFolder
from tests.extras import needs
from tests.tiny import UPDATE, assert_same_start, rows, saved_steps, scores, tiny


def test_the_folder_holds_the_run(unbroken):
    expected = [(seed, steps * UPDATE) for steps in range(5, 201, 5) for seed in range(3)]
    table = rows(unbroken)
    assert [(int(row["seed"]), int(row["env_steps"])) for row in table] == expected
    assert list(table[0])[:4] == ["seed", "env_steps", "episode_return", "win_rate"]
    assert {row["win_rate"] for row in table} == {""}
    summary = json.loads((unbroken / "summary.json").read_text())
    assert (summary["format_version"], summary["algo"]) == (1, "mappo")
    assert summary["env_steps"] == 200 * UPDATE
    assert summary["steps_per_second"] == pytest.approx(3 * 200 * UPDATE / summary["train_seconds"])
    for score in summary["seeds"]:
        assert score["share_of_optimum"] == score["episode_return"] / make("matrix").spec.optimum
    assert saved_steps(unbroken) == [200 * UPDATE, 5 * UPDATE]
    assert Image.open(unbroken / "curves.png").width > 500


def test_an_earlier_run_or_file_is_never_overwritten(unbroken, tmp_path):
    with pytest.raises(UsageError, match="already holds a run"):
        train(tiny(unbroken))
    (tmp_path / "metrics.csv").write_text("mine")
    with pytest.raises(UsageError, match="would be overwritten"):
        train(tiny(tmp_path))


@pytest.mark.parametrize("out", [None, "runs/named"])
@pytest.mark.parametrize("sweep", [{}, {"steps": [UPDATE]}])
def test_a_dangling_link_in_the_folders_path_is_named(out, sweep, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs").symlink_to("unmounted")
    with pytest.raises(UsageError, match="runs is a link to unmounted"):
        train(tiny(out, sweep=sweep), quiet=True)


@pytest.mark.parametrize(
    "begin",
    [
        lambda out: train(tiny(out), quiet=True),
        lambda out: train(tiny(out, sweep={"steps": [UPDATE, 2 * UPDATE]}), quiet=True),
        lambda out: tune(tiny(out), trials=2, quiet=True),
    ],
    ids=["run", "sweep", "study"],
)
def test_work_that_fails_before_it_trains_leaves_its_folder_free(begin, tmp_path):
    with mock.patch.object(Programs, "compile_for", side_effect=ZeroDivisionError):
        for _ in range(2):
            with pytest.raises(ZeroDivisionError):
                begin(tmp_path)
    assert {path.name for path in tmp_path.rglob("*") if path.is_file()} <= {".lock"}


def test_a_study_skips_a_finished_run_and_refuses_another(unbroken):
    written = (unbroken / "summary.json").stat().st_mtime_ns
    assert train(tiny(unbroken), resume=True).summary["seeds"] == scores(unbroken)
    assert resume(unbroken).folder == unbroken
    assert (unbroken / "summary.json").stat().st_mtime_ns == written
    with pytest.raises(UsageError, match=r"clip is 0\.\d+ there and 0\.77 here"):
        train(tiny(unbroken, clip=0.77), resume=True)


def test_eval_repeats_the_final_evaluation(unbroken, capsys):
    assert run_command(["eval", str(unbroken), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["seeds"] == scores(unbroken)


def test_a_sweep_in_a_new_default_folder(unbroken, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    usual = resolve(tiny(None)).plan.settings.actor_lr
    config = tiny(None, seeds=1, seed=2, sweep={"actor_lr": [0, usual, 0.1]})
    folder = train(config, quiet=True).folder
    assert folder.parent.name == "runs"
    swept = [row for row in rows(folder) if float(row.pop("sweep_actor_lr")) == usual]
    assert_same_start(swept, [row for row in rows(unbroken) if row["seed"] == "2"])
    areas = {row.method: row.area.value for row in compare([tmp_path]).rows}
    assert areas["mappo actor_lr=0.1"] > areas["mappo actor_lr=0.0"]
    with pytest.raises(UsageError, match="Choose one value"):
        load_policy(folder)
    frozen, moved = (load_policy(folder, sweep={"actor_lr": lr}).params for lr in (0, 0.1))
    assert np.abs(jax.tree.leaves(frozen.actors)[0]).max() == 0  # A bias, as it was initialised.
    assert np.abs(jax.tree.leaves(moved.actors)[0]).max() > 0


@pytest.mark.slow
def test_a_strangers_task_is_read_once_and_the_run_says_how(tmp_path, capsys):
    needs("pettingzoo", "pettingzoo")
    task = {"env": "tests.envs.bridges.teams:Team", "env_options": {"workers": 1, "length": 5}}
    train(tiny(tmp_path, **task, steps=UPDATE, seeds=1, eval_every=0))
    reading = RunFolder(tmp_path).read_facts().reading
    assert reading.agents == ("a", "b") and reading.summary() in capsys.readouterr().err.split("\n")
    assert reading.was_played

    facts = json.loads((tmp_path / "run.json").read_text())
    facts["reading"]["max_steps"] = 3  # No probe would conclude that.
    (tmp_path / "run.json").write_text(json.dumps(facts))
    resumed = resume(tmp_path, steps=2 * UPDATE, trust_code=True).summary["seeds"]
    again = evaluate(tmp_path, trust_code=True).seeds
    longer = evaluate(tmp_path, env_options={"length": 7}, trust_code=True).seeds
    assert [each[0]["episode_return"] for each in (resumed, again, longer)] == [3, 3, 7]

"""A released run folder that someone has edited. `game` is `cora` on `matrix`, 3 seeds."""

import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import yaml

from cora_envs.errors import UsageError
from cora_envs.registry import make
from cora_jax import load_policy, resume
from cora_jax.cli import run_command
from cora_jax.report.publish import compare
from tests.tiny import rows, scores


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).with_name("0.1.0") / "game", tmp_path / "stored")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_its_policy_earns_the_recorded_score(stored):
    env, policy, key = make("matrix"), load_policy(stored, seed=1), jax.random.PRNGKey(0)

    def step(state, _):
        actions, _ = policy.act(env.observe(state).agents)
        state, outcome = env.step(key, state, actions)
        return state, outcome.reward

    _, rewards = jax.lax.scan(step, env.reset(key), length=env.spec.max_steps)
    assert rewards.sum() == pytest.approx(scores(stored)[1]["episode_return"], rel=1e-5)
    finals = [score["episode_return"] for score in scores(stored)]
    assert compare([stored]).rows[0].final.value == pytest.approx(np.mean(finals))


@pytest.mark.slow
def test_it_trains_on_though_it_lacks_a_newer_setting(stored):
    before = rows(stored)
    lines = (stored / "config.yaml").read_text().splitlines(keepends=True)
    edit(stored / "config.yaml", next(line for line in lines if line.startswith("reg:")), "")
    resume(stored, steps=2 * int(before[-1]["env_steps"]), quiet=True)
    after = rows(stored)
    assert len(after) == 2 * len(before)
    assert all(old.items() <= new.items() for old, new in zip(before, after, strict=False))


def test_a_later_format_is_refused(stored):
    edit(stored / "run.json", '"format_version": 1', '"format_version": 2')
    with pytest.raises(UsageError, match="upgrade cora-jax"):
        load_policy(stored)


def test_an_edited_config_is_refused(stored):
    edit(stored / "config.yaml", "hidden_size: 8", "hidden_size: 16")
    with pytest.raises(UsageError, match="does not fit this run"):
        load_policy(stored)


@pytest.mark.parametrize(
    "name", ["planted:make", "pettingzoo/planted", "' PettingZoo/planted'", "gym/planted:x-v0"]
)
def test_opening_a_folder_imports_nothing_that_it_names(stored, name, monkeypatch, capsys):
    (stored / "planted.py").write_text("open(__file__ + '.ran', 'w').close()")
    monkeypatch.syspath_prepend(stored)
    edit(stored / "config.yaml", "env: matrix", f"env: {name}")
    load_policy(stored)
    for command in (["resume", "--steps=1e4"], ["eval"], ["render"]):
        assert run_command([*command, str(stored)]) == 2
        assert "--trust-code" in capsys.readouterr().err
    assert not (stored / "planted.py.ran").exists()
    if name == "planted:make":
        run_command(["eval", str(stored), "--trust-code"])
        assert (stored / "planted.py.ran").exists()


class Marking:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_a_tasks_options_cannot_make_it_unpickle_a_file(stored, capsys):
    (stored / "map_buffer_0").write_bytes(pickle.dumps(Marking(stored / "ran")))
    options = {"map_id": "Grid-Buffer", "map_params": {"map_size": [7, 7], "dir_path": str(stored)}}
    config = yaml.safe_load((stored / "config.yaml").read_text())
    config |= {"env": "jaxmarl/jaxnav", "env_options": options}
    (stored / "config.yaml").write_text(yaml.safe_dump(config))
    named_again = ["eval", "--env=jaxmarl/jaxnav"]
    for command in (["resume", "--steps=1e4"], ["eval"], ["render"], ["explain"], named_again):
        assert run_command([*command, str(stored)]) == 2
        assert "--trust-code" in capsys.readouterr().err
    assert not (stored / "ran").exists()

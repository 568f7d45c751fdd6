"""Every use of a run folder that an earlier release wrote."""

import json
import shutil
from dataclasses import asdict

import numpy as np
import pytest
import yaml

from cora_jax.cli import run_command
from cora_jax.store import checkpoints
from cora_jax.store.evaluations import Evaluations
from cora_jax.store.folder import RunFolder
from cora_jax.store.history import History
from cora_jax.store.metrics_csv import csv_text
from tests.release.record import acted, last_policy
from tests.release.recorded import RELEASES, RUNS, recorded_actions
from tests.release.surface import described
from tests.tiny import rows, scores, slow

EVERY_RUN = pytest.mark.parametrize("run", RUNS)
# Training or evaluating compiles programs for each run, so only the smallest is left quick.
ONE_RUN_QUICK = pytest.mark.parametrize(
    "run", [run if run == "0.2.0/sweep" else slow(run) for run in RUNS]
)


@pytest.fixture
def folder(run, tmp_path):
    return shutil.copytree(RELEASES / run, tmp_path / "run")


def cora(*arguments):
    assert run_command(list(map(str, arguments))) == 0


def config_of(folder):
    return yaml.safe_load((folder / "config.yaml").read_text())


def as_json(value):
    return json.loads(json.dumps(value))


@EVERY_RUN
def test_it_opens_whole(run):
    folder = RunFolder.existing(RELEASES / run)
    plan, spec = folder.read_plan(), folder.read_spec()
    assert config_of(folder.path).items() <= as_json(plan.flat()).items()
    stored_spec = json.loads(folder.facts.read_text())["spec"]
    if layout := stored_spec.pop("entities", None):
        assert len(spec.entities.groups) == len(layout["groups"])
    assert stored_spec.items() <= as_json(asdict(spec)).items()

    checkpoint = checkpoints.load_newest(folder.checkpoints)
    log_points = History.restored(plan, spec, checkpoint).points()
    assert csv_text(plan, log_points, header=True) == folder.metrics.read_text()
    if plan.eval_every:  # The final evaluation is in the file, but in no checkpoint.
        periodic = csv_text(plan, Evaluations.restored(checkpoint).points, header=True)
        assert folder.evaluations.read_text().startswith(periodic)
        assert bool(periodic) == (plan.eval_every < plan.env_steps)


@EVERY_RUN
def test_its_policies_give_the_recorded_actions(run):
    recorded = recorded_actions(run)
    obs, masks = recorded.pop("obs"), recorded.pop("masks")
    found = acted(last_policy(RELEASES / run), obs, masks)
    if config_of(RELEASES / run).get("eval_every"):
        best = acted(last_policy(RELEASES / run, best=True), obs, masks)
        found |= {f"best_{name}": values for name, values in best.items()}
    assert found.keys() == recorded.keys()
    for name, values in found.items():
        np.testing.assert_allclose(values, recorded[name], atol=1e-5, err_msg=name)


@ONE_RUN_QUICK
def test_it_evaluates_and_compares(folder, capsys):
    cora("eval", folder, "--json")
    found = json.loads(capsys.readouterr().out)["seeds"]
    for new, old in zip(found, scores(folder), strict=True):
        assert (new["seed"], new["sweep"], new["episodes"]) == (old["seed"], old["sweep"], 4)
        # Other releases may draw other episodes, so only a deterministic game repeats its score.
        spread = 3 * old["return_std"] + 1e-4 * abs(old["episode_return"])
        assert new["episode_return"] == pytest.approx(old["episode_return"], abs=spread)
    cora("compare", folder, "--out", folder.parent / "comparison")
    table = (folder.parent / "comparison/comparison.md").read_text()
    assert config_of(folder)["algo"] in table and config_of(folder)["env"] in table


@ONE_RUN_QUICK
def test_resumed_from_its_first_checkpoint_it_trains_as_its_release_did(run, folder):
    """So every array was restored, and each setting that the folder lacks has its old value."""
    shutil.rmtree(folder / "checkpoints/256")
    (folder / "summary.json").unlink()
    cora("resume", folder)
    found, recorded = rows(folder), rows(RELEASES / run)
    for name in recorded[0]:
        ours, theirs = ([float(row[name] or "nan") for row in each] for each in (found, recorded))
        np.testing.assert_allclose(ours, theirs, rtol=1e-2, atol=1e-3, err_msg=name)


@pytest.mark.slow
@EVERY_RUN
def test_it_extends_under_the_flags_that_began_it(run, folder):
    config, before = config_of(folder), rows(folder)
    command = ["train", *RUNS[run], "--out", folder, "--resume"]
    cora(*command)
    assert rows(folder) == before
    cora(*command, "--steps", 320)
    cora("resume", folder, "--steps", 384)
    after = rows(folder)
    assert after[-1]["env_steps"] == "384" and after[-1]["entropy"]
    assert all(old.items() <= new.items() for old, new in zip(before, after, strict=False))
    assert (config | {"steps": 384}).items() <= config_of(folder).items()


@pytest.mark.slow
@EVERY_RUN
def test_its_config_repeats_it(folder):
    again = folder.parent / "again"
    cora("train", "--config", folder / "config.yaml", "--out", again)
    old, new = config_of(folder), config_of(again)
    assert old.items() <= new.items()
    # Release 0.1.0 had no periodic evaluation.
    assert bool(new["eval_every"]) == (again / "evaluations.csv").exists() == ("eval_every" in old)
    assert described(last_policy(again).params) == described(last_policy(folder).params)
    assert not any(new[name] for name in {"anneal", "cnn", "local_games"} - set(old))

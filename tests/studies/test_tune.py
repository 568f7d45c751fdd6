"""Whole studies. Three trials of one seed have the tiny run's shapes, and share its program."""

import json
import shutil
import signal
from dataclasses import replace
from unittest import mock

import jax.numpy as jnp
import numpy as np
import psutil
import pytest

from cora_envs.errors import UsageError
from cora_jax import compare, resume, train, tune
from cora_jax.cli import run_command
from cora_jax.credit import Method, Option
from cora_jax.credit.baselines import shared_advantage
from cora_jax.devices.compiled_updates import CompiledUpdates
from examples.own_env import Rendezvous
from tests.extras import needs
from tests.tiny import UPDATE, assert_identical, finish, flags, rows, start, tiny, wait_for

SPACE = {"actor_lr": {"low": 1e-4, "high": 0.3, "log": True}}
ASKED = {"space": SPACE, "trials": 5, "batch": 3, "tuning_seeds": 1, "quiet": True}


def short(out, **changes):
    return tiny(out, **{"steps": 20 * UPDATE} | changes)


def record(folder, method="mappo"):
    return json.loads((folder / "tuning" / method / "trials.json").read_text())["trials"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return tune(short(tmp_path_factory.mktemp("study")), **ASKED)


@pytest.fixture(scope="module")
def last_trials_as_a_run(study, tmp_path_factory):
    """They span a full batch and one that is not."""
    sweep = {"actor_lr": study.trials["actor_lr"][2:]}
    return train(short(tmp_path_factory.mktemp("run"), seed=100, seeds=1, sweep=sweep), quiet=True)


def test_a_trial_scores_what_an_ordinary_run_does_on_the_tuning_seed(study, last_trials_as_a_run):
    by_acting, ways = last_trials_as_a_run.summary["by_acting"], study.trials["acting"][2:]
    expected = [by_acting[way][i]["episode_return"] for i, way in enumerate(ways)]
    assert len(set(expected)) > 1
    np.testing.assert_allclose(study.trials["score"][2:], expected, rtol=1e-6)
    assert list(study.trials["trial"]) == [0, 1, 2, 3, 4] and study.trials["actor_lr"][0] == 0.01
    curves = rows(study.folder / "tuning/mappo/batch-1")
    assert {(row["seed"], row["sweep_trial"]) for row in curves} == {("100", "3"), ("100", "4")}


def test_area_is_compares_and_the_lowest_can_win(study, last_trials_as_a_run, tmp_path):
    space = {"actor_lr": list(study.trials["actor_lr"][2:])}
    by_area = tune(short(tmp_path), **ASKED | {"space": space}, score="area", better="lower")
    areas = {row.method: row.area.value for row in compare(last_trials_as_a_run.folder).rows}
    expected = [areas[f"mappo actor_lr={rate}"] for rate in by_area.trials["actor_lr"]]
    np.testing.assert_allclose(by_area.trials["score"], expected, rtol=1e-6)
    assert by_area.winners["mappo"] == {"actor_lr": by_area.trials["actor_lr"][np.argmin(expected)]}


def test_the_winner_is_an_ordinary_run_on_fresh_seeds_that_its_config_repeats(study, tmp_path):
    (run,), rate = study.runs, study.trials["actor_lr"][np.argmax(study.trials["score"])]
    assert study.winners == {"mappo": {"actor_lr": rate}} and run.folder == study.folder / "mappo"
    assert run.summary["config"]["actor_lr"] == rate
    assert [each["seed"] for each in run.summary["seeds"]] == [0, 1, 2]
    assert [(row.method, row.seeds) for row in compare(study.folder).rows] == [("mappo", 3)]
    config = str(run.folder / "config.yaml")
    assert run_command(["train", "--config", config, "--out", str(tmp_path)]) == 0
    assert_identical(tmp_path, run.folder)
    assert "highest final episode_return on seed 100" in " ".join(repr(study).split())


def test_an_interrupted_study_repeats_no_update_and_ends_alike(study, tmp_path):
    advance, updates = CompiledUpdates.advance, []

    def counted(program, state, count, *more):
        updates.append(count)
        if sum(updates) == 30:  # Half-way through the second batch.
            signal.raise_signal(signal.SIGTERM)
        return advance(program, state, count, *more)

    with mock.patch.object(CompiledUpdates, "advance", counted):
        with pytest.raises(KeyboardInterrupt) as interrupt:
            tune(short(tmp_path), **ASKED)
        assert str(interrupt.value).endswith(f"cora resume {tmp_path}")
        assert [bool(trial["by_seed"]) for trial in record(tmp_path)] == [True] * 3 + [False] * 2
        assert run_command(["resume", str(tmp_path)]) == 0
        assert tune(short(tmp_path), **ASKED, resume=True).winners == study.winners
    assert sum(updates) == 3 * 20 and record(tmp_path) == record(study.folder)
    assert_identical(tmp_path / "mappo", study.folder / "mappo")


def test_a_study_is_never_overwritten_or_mixed_with_another(study):
    config = short(study.folder)
    with pytest.raises(UsageError, match="already holds a study"):
        tune(config, **ASKED)
    with pytest.raises(UsageError, match="another study: trials is 5 there and 6 here"):
        tune(config, **ASKED | {"trials": 6}, resume=True)
    with pytest.raises(UsageError, match="another study: steps is 640 there and 320 here"):
        tune(replace(config, steps=320), **ASKED, resume=True)
    with pytest.raises(UsageError, match="all have one length"):
        resume(study.folder, steps=10_000)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("study.json", '"batch": 3', '"batch": "three"', "damaged: methods.0.batch"),
        ("study.json", '"name": "mappo"', '"name": "../x"', "names no folder of its own"),
        ("study.json", '"first": {', '"first": {"env": "a:b", ', "differ in 'env'"),
        ("tuning/mappo/trials.json", '"values": {', '"values": {"algo": "a:b", ', "in 'algo'"),
        ("tuning/mappo/trials.json", '"number"', '"n"', "damaged: trials.0.number"),
    ],
)
def test_a_damaged_record_is_named(study, tmp_path, file, old, new, message):
    path = shutil.copytree(study.folder, tmp_path / "study") / file
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(UsageError, match=message):
        resume(tmp_path / "study", quiet=True)


@pytest.mark.parametrize(
    ("more", "space", "message"),
    [
        ("--seeds 101", "", "must not overlap: set tuning_seed to 101"),
        ("--seed 101", "", "must not overlap"),
        ("--tuning-seed 2", "", "must not overlap"),
        ("--trials 0", "", "trials must lie between"),
        ("--score best", "", "Unknown score"),
        ("--metric win_rate", "", "has no wins"),
        ("--algo mapo", "", "Did you mean mappo"),
        ("--algo MAPPO", "", "each once"),
        ("--algo cora --label x", "", "A label names one method"),
        ("--sweep clip=1,2", "", "Unknown flag"),
        ("--space missing.yaml", "", "Cannot read the space"),
        ("--clip 0.3", "clip: [0.1, 0.2]", "also in the space"),
        ("", "reg: [0.1, 0.2]", "No method reads reg"),
        ("", "clip: {low: 1}", "space.yaml: The range of clip"),
        ("--algo happo", "share_parameters: [no, yes]", "For happo with share_parameters=True"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(more, space, message, tmp_path, capsys):
    arguments = [*flags(tmp_path / "study"), *more.split()]
    if space:
        (tmp_path / "space.yaml").write_text(space)
        arguments += ["--space", str(tmp_path / "space.yaml")]
    assert run_command(["tune", *arguments]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "study").exists()


def fragile(spec, settings):
    inner = shared_advantage(spec, settings)

    def assign(key, state, batch, hyper):
        state, credits, metrics = inner.assign(key, state, batch, hyper)
        return state, jnp.where(hyper.options["load"] > 1, jnp.nan, credits), metrics

    return inner._replace(assign=assign)


@pytest.mark.slow
def test_objects_shapes_and_nans_with_one_compilation_for_each_shape(tmp_path):
    method = Method("goes NaN under load", fragile, options={"load": Option(0, 0, 4)})
    config = short(tmp_path, env=Rendezvous(2), algo=method, seeds=1, eval_every=0)
    space = {"load": [0, 1, 2], "agent_ids": [True, False]}
    build = mock.patch.object(
        CompiledUpdates, "__init__", autospec=True, side_effect=CompiledUpdates.__init__
    )
    with build as built:
        study = tune(config, space=space, batch=2, quiet=True)
    trials = study.trials
    assert built.call_count == 2 + 1 and trials["batch"].max() == 3
    assert list(np.isnan(trials["score"])) == list(trials["load"] == 2) and len(trials["load"]) == 6
    assert study.runs[0].summary["config"]["algo_options"]["load"] < 2 and "(2 NaN)" in repr(study)
    assert {len(trial["by_seed"]) for trial in record(tmp_path, "fragile")} == {2}

    assert resume(tmp_path, env=Rendezvous(2), algo=method, quiet=True).winners == study.winners
    with pytest.raises(UsageError, match="other contents"):
        resume(tmp_path, env=Rendezvous(3), algo=method)


@pytest.mark.slow
def test_a_killed_study_on_two_devices_loses_and_repeats_no_trial(tmp_path):
    more = ["--trials=6", "--batch=2", "--tuning-seeds=1", "--checkpoint-seconds=0"]
    options = flags(tmp_path, steps=20 * UPDATE, seeds=2, devices=2)
    variables = {"JAX_NUM_CPU_DEVICES": "2"}
    process = start("tune", *options, *more, variables=variables)
    wait_for(lambda: any(tmp_path.glob("tuning/mappo/batch-1/checkpoints/[0-9]*")), process)
    process.kill()
    finish(process)
    before = record(tmp_path)
    process = start("resume", tmp_path, variables=variables)
    output, after = finish(process), record(tmp_path)
    assert process.returncode == 0 and "trials 0 to 1" not in output, output
    assert after[:2] == before[:2] and [x["values"] for x in after[2:4]] == [
        x["values"] for x in before[2:4]
    ]
    assert [(trial["number"], len(trial["by_seed"])) for trial in after] == [
        (i, 1) for i in range(6)
    ]


@pytest.mark.slow
def test_a_bridged_simulator_is_tuned_and_none_is_left_running(tmp_path):
    needs("pettingzoo", "pettingzoo")
    task = {"env": "tests.envs.bridges.teams:Team", "env_options": {"workers": 1, "length": 5}}
    config = short(tmp_path, **task, steps=5 * UPDATE, seeds=1, eval_every=0)
    earlier = set(psutil.Process().children())
    study = tune(config, trials=3, batch=2, tuning_seeds=1, quiet=True)
    assert list(study.trials["score"]) == [5] * 3 and list(study.trials["batch"]) == [0, 0, 1]
    assert study.summary["seeds"][0]["episode_return"] == 5
    assert set(psutil.Process().children()) <= earlier

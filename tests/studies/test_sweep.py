"""Sweeps that take a run folder for each combination."""

import itertools
import json
import signal
from dataclasses import replace
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import EnvSpec, Observation
from cora_envs.errors import UsageError
from cora_jax import Config, compare, resume, train
from cora_jax.cli import run_command
from cora_jax.cli.commands import config_from
from cora_jax.cli.parser import parse
from cora_jax.config.resolve import resolve
from cora_jax.run.job import Job
from cora_jax.settings import DEFAULTS
from cora_jax.store import files
from cora_jax.store.metrics_csv import joined
from cora_jax.store.studies import folder_names
from cora_jax.studies.grid import checked_alike, combinations
from tests.run.test_acting_ways import Alternate
from tests.tiny import UPDATE, assert_identical, flags, tiny

OWN = "examples.own_rule:by_surprise"


def test_each_name_goes_where_it_belongs_and_what_is_traced_stays_together():
    sweep = {"algo": f"mappo,{OWN}", "N": "3,4", "env.gamma": "0.5", "Hidden-Size": "8"}
    grid = combinations(Config(sweep=sweep | {"temperature": "1,2", "clip": "0.1,0.2"}))
    assert [(each.point["N"], each.point["algo"]) for each in grid] == [
        (3, "mappo"), (3, OWN), (4, "mappo"), (4, OWN),
    ]  # fmt: skip
    plain, own = grid[2].config, grid[3].config
    assert plain.env_options == {"N": "4", "gamma": "0.5"} and plain.settings == {"hidden_size": 8}
    assert (plain.sweep, plain.algo_options) == ({"clip": [0.1, 0.2]}, {})
    assert own.sweep == {"clip": [0.1, 0.2], "temperature": [1, 2]}


def test_a_file_and_flags_spell_the_same_sweep(tmp_path):
    file = tmp_path / "sweep.yaml"
    file.write_text("sweep:\n  recurrent: [no, yes]\n  Sizes: [[1, 2], [3]]\n  agents: [2, 3]")
    by_file = config_from(parse(["train", "--config", str(file), "--env-options", "agents=5"]))
    by_flags = config_from(parse(["train", "--sweep", "recurrent=false,true", "Sizes=[1, 2],[3]"]))
    assert (
        by_file.sweep == by_flags.sweep == {"Sizes": ["[1, 2]", "[3]"], "recurrent": [False, True]}
    )


def test_folder_names_stay_inside_and_apart():
    names = folder_names(["a=../x", "a=.. x", "A=.._X", "..", "tuning"], taken=["tuning"])
    assert names == ["a=.._x", "a=.._x_2", "A=.._X_3", "_2", "tuning_2"]


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ("agents=2,0", "With agents=0"),
        ("minibatches=1,7", "With minibatches=7: minibatches (7) must divide"),
        ("algo=mappo,mapo", "Did you mean mappo"),
        ("algo=mappo,MAPPO", "each once"),
        ("env=matrix,smaxx", "Unknown env"),
        ("agnets=2,3", "Did you mean agents"),
        ("agents=2,2.0", "each once"),
        ("agents=2 env.agents=3", "agents twice"),
        ("hidden_size=8,big", "must be a number"),
    ],
)
def test_a_mistake_at_any_point_is_refused_before_anything_is_written(
    sweep, message, tmp_path, capsys
):
    assert run_command(["train", *flags(tmp_path / "sweep"), "--sweep", *sweep.split()]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_an_interrupted_sweep_goes_on_and_holds_ordinary_runs(unbroken, tmp_path, capsys):
    config = tiny(tmp_path, sweep={"steps": [200 * UPDATE, 10 * UPDATE]})
    with pytest.raises(KeyboardInterrupt) as interrupt:
        train(config, quiet=True, callback=lambda _: signal.raise_signal(signal.SIGINT))
    assert str(interrupt.value).endswith(f"cora resume {tmp_path}")
    assert run_command(["resume", str(tmp_path)]) == 0
    assert "Warning" not in capsys.readouterr().err
    assert_identical(tmp_path / "steps=6400", unbroken)

    folder, summary = sweep = train(config, resume=True, quiet=True, callback=pytest.fail)
    assert [run.folder for run in sweep.runs] == [folder / "steps=6400", folder / "steps=320"]
    assert [each["sweep"] for each in summary["seeds"]] == [{"steps": 6400}] * 3 + [
        {"steps": 320}
    ] * 3
    assert list(sweep.curves["sweep_steps"]) == [6400] * 120 + [320] * 6
    assert "steps=320" in repr(sweep)

    for other, message in [
        (replace(config, sweep={"steps": [320, 640]}), "another sweep: steps=640 is here but not"),
        (replace(config, seed=1), "another run: seed is 0 there"),
        (replace(config, sweep={}), "already holds a sweep"),
    ]:
        with pytest.raises(UsageError, match=message):
            train(other, resume=True)
    with pytest.raises(UsageError, match="already holds a sweep"):
        train(config)
    assert run_command(["eval", str(folder)]) == 2
    assert "name one of its runs" in capsys.readouterr().err


class Team(Alternate):
    def __init__(self, agents=2):
        self.spec = EnvSpec((1,) * agents, (4,) * agents, state_size=1, max_steps=20)

    def reset(self, key):
        return jnp.zeros(self.spec.num_agents, jnp.int32)

    def observe(self, last):
        n = len(last)
        return Observation(jnp.ones((n, 1)), jnp.ones(1), jnp.ones((n, 4), bool), jnp.ones(n, bool))


def differences(**keys):
    """The keys in which a sweep's plans differ, and the plans."""
    grid = combinations(Config(**keys))
    checked = checked_alike([Job(each.config) for each in grid], [each.point for each in grid])
    plans = [each.plan.flat() for each in checked]
    names = [*DEFAULTS, "steps", "algo", "env_options"]
    return {name for name in names if any(x[name] != plans[0][name] for x in plans)}, plans


def test_team_sizes_train_equally_long_with_the_settings_of_the_largest():
    differing, plans = differences(env=Team, algo="mappo", sweep={"agents": [2, 64, 32]})
    small, large = (resolve(Config(env=Team), Team(n).spec).plan for n in (2, 64))
    assert differing == {"env_options"} and small.steps > large.steps
    assert (plans[0]["steps"], plans[0]["num_envs"]) == (small.steps, large.settings.num_envs)


@pytest.mark.parametrize("algos", ["mappo,cora,happo", "happo,cora"])
def test_methods_share_their_defaults_and_keep_what_only_one_reads(algos):
    differing, plans = differences(env="matrix", sweep={"algo": algos, "hidden_size": [4, 8]})
    assert differing == {"algo", "hidden_size"} and not plans[0]["share_parameters"]
    assert plans[0]["optimism"] == resolve(Config(env="matrix")).plan.settings.optimism > 0


def test_tasks_and_presets_keep_their_own_settings():
    assert {"steps", "num_envs"} < differences(sweep={"env": "matrix,differential"})[0]
    differing = differences(env="matrix", sweep={"preset": [None, "gpu"]})[0]
    assert "num_envs" in differing and "steps" not in differing


@pytest.mark.parametrize("writes", range(5))
def test_killed_between_any_two_of_its_first_files_it_goes_on_as_the_message_says(
    writes, tmp_path, capsys
):
    command = ["train", *flags(tmp_path), "--sweep", f"steps={UPDATE},{2 * UPDATE}"]
    real, calls = files.write_atomically, itertools.count()

    def write(path, content):
        if next(calls) == writes:
            raise KeyboardInterrupt  # Like a kill, it takes nothing back.
        real(path, content)

    with mock.patch.object(files, "write_atomically", write):
        assert run_command(command) == 130
    with mock.patch.object(Job, "run", side_effect=KeyboardInterrupt) as run:
        if run_command(["resume", str(tmp_path)]) == 2:
            assert f"--out {tmp_path} --resume" in capsys.readouterr().err
            run_command([*command, "--resume"])
    assert run.call_count == 1 and len(list(tmp_path.glob("*/config.yaml"))) == 2


def test_an_interrupted_extension_reaches_every_run(tmp_path):
    train(tiny(tmp_path, steps=5 * UPDATE, sweep={"preset": [None], "algo": ["mappo"]}), quiet=True)
    record = json.loads((tmp_path / "sweep.json").read_text())
    resume(tmp_path, steps=6 * UPDATE, quiet=True)
    assert json.loads((tmp_path / "sweep.json").read_text()) == record | {"steps": 6 * UPDATE}
    (tmp_path / "sweep.json").write_text(json.dumps(record | {"steps": 10 * UPDATE}))
    assert resume(tmp_path, quiet=True).runs[0].summary["env_steps"] == 10 * UPDATE


@pytest.mark.slow
def test_methods_and_team_sizes_are_compared_apart(tmp_path, capsys):
    options = flags(tmp_path, steps=5 * UPDATE, seeds=1, eval_every=0)
    swept = [f"algo=mappo,{OWN}", "agents=2", "temperature=1,2"]
    assert run_command(["train", *options, "--sweep", *swept]) == 0
    assert [(row.task, row.method) for row in compare(tmp_path).rows if row.method != "mappo"] == [
        ("matrix agents=2", f"{OWN} temperature={value}") for value in (1.0, 2.0)
    ]
    assert run_command(["resume", str(tmp_path)]) == 2
    assert "--trust-code" in capsys.readouterr().err
    assert run_command(["resume", str(tmp_path), "--trust-code"]) == 0


def test_a_column_that_one_run_lacks_is_nan_there_even_among_text():
    table = joined([{"seed": np.array([0]), "solver": np.array(["osqp"])}, {"seed": np.array([1])}])
    assert table["seed"].tolist() == [0, 1] and table["solver"][0] == "osqp"
    assert np.isnan(table["solver"][1])

import os
import subprocess
import sys
from dataclasses import fields
from importlib import metadata
from pathlib import Path

import pytest

import cora_jax
from cora_jax.cli import run_command
from cora_jax.config.methods import METHODS
from cora_jax.config.request import Config
from cora_jax.settings import Settings
from tests.tiny import slow

ROOT = Path(__file__).parents[1]
STORED = str(ROOT / "tests/release/0.1.0/game")


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["-m", "cora_jax", "--help"], 0),
        (["experiments/run.py", "--help"], 0),
        (["experiments/run.py", "--env", "smax", "--gamma", "2"], 2),
    ],
)
def test_help_and_refusals_load_no_jax(arguments, status):
    command = [sys.executable, "-X", "importtime", *arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == status and "cora_jax.cli" in loaded
    assert not loaded & {"jax", "flax", "wandb", "jaxmarl", "matplotlib", "pandas", "scipy"}


def test_every_public_name_resolves_and_is_documented():
    page = (ROOT / "docs/api.md").read_text()
    for name in cora_jax.__all__:
        assert getattr(cora_jax, name).__name__ == name and f"`{name}`" in page


def test_every_field_is_a_flag(capsys):
    with pytest.raises(SystemExit):
        run_command(["train", "--help"])
    shown, page = capsys.readouterr().out, (ROOT / "docs/cli.md").read_text()
    for owner, text in ((Config, shown), (Settings, shown), (Config, page)):
        for name in {each.name for each in fields(owner)} - {"settings"}:
            assert f"--{name.replace('_', '-')}" in text


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("trian", "Did you mean train"),
        ("train --sedes 3", "Did you mean --seeds"),
        ("train --total-timesteps 9", "Ours is --steps"),
        ("train --init-from missing", "no such folder"),
        ("export STORED --out policy.pt", ".onnx"),
        ("train smax", "Unexpected argument"),
        ("train --env smax/2s3x", "smax/2s3z"),
        ("train --env matrix --algo mapo", "Did you mean mappo"),
        ("train --env matrix --env-options agnets=3", "agents"),
        ("train --env-options agents", "NAME=VALUE"),
        ("train --preset papre", "Did you mean paper"),
        ("train --seeds 0", "seeds must lie between"),
        ("train --seed -1", "seed must lie between"),
        ("train --steps 1e30", "steps must lie between"),
        ("train --steps", "xpected one argument"),
        ("train --steps 1e12 --log-every 1", "raise log_every"),
        ("train --seeds 4000 --sweep clip=0.1,0.2", "seeds × sweep points"),
        ("train --sweep seeds=1,2", "cannot be swept"),
        ("train --sweep actor_rl=1,2", "Did you mean actor_lr"),
        ("train --sweep gamma=0.9,1.5", "gamma must lie between"),
        ("train --sweep clip=0.1,0.10", "each once"),
        ("train --config missing.yaml", "Cannot read the config"),
        ("train --resume", "name the run's folder"),
        ("resume missing", "no such folder"),
        ("eval .", "not a run folder"),
        ("eval STORED --episodes 0", "episodes must lie between"),
        ("render STORED", "matrix cannot be drawn"),
        ("render STORED --out clip.mp4", ".gif"),
        ("compare .", "no run folder"),
        ("compare STORED --baseline kora", "Did you mean cora"),
        ("compare STORED --metric win_rate", "has no wins"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(
    command, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert run_command([STORED if word == "STORED" else word for word in command.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", [["compare", STORED], slow(["eval", STORED, "--json"])])
def test_a_closed_pipe_is_quiet_and_loses_no_file(command, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as pipe:
        done = subprocess.run(
            [sys.executable, "-m", "cora_jax", *command],
            cwd=tmp_path,
            stdout=pipe,
            stderr=subprocess.PIPE,
            text=True,
        )
    assert done.returncode == 1 and "Broken pipe" not in done.stderr
    assert (tmp_path / "runs/comparison/comparison.md").exists() == (command[0] == "compare")


def test_list_shows_tasks_and_methods(capsys):
    assert run_command(["list"]) == 0
    shown = capsys.readouterr().out
    assert all(name in shown for name in ("smax/2s3z", "matrix", *METHODS))
    assert max(map(len, shown.splitlines())) <= 100


def test_the_command_runs_from_a_checkout_that_is_not_installed(monkeypatch, capsys):
    def not_installed(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata.Distribution, "from_name", not_installed)
    with pytest.raises(SystemExit):
        run_command(["--version"])
    assert capsys.readouterr().out.strip() == cora_jax.__version__

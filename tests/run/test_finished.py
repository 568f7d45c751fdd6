"""A finished run with a file that is cut short. `short` has finished after 12 updates."""

import os
import shutil

import pytest

from cora_envs.errors import UsageError
from cora_jax import load_policy, resume, train
from cora_jax.cli import run_command
from cora_jax.store import checkpoints
from cora_jax.store.folder import RunFolder
from cora_jax.store.summary import read_members
from tests.tiny import ROOT, UPDATE, assert_identical, scores, tiny

TABLES = ["metrics.csv", "evaluations.csv", "times.csv"]
CUTS = {
    "to nothing": lambda content: b"",
    "in its last number": lambda content: content[:-3],
    "at a line's end": lambda content: b"".join(content.splitlines(keepends=True)[:-1]),
    "with zeros for the rest": lambda content: content[:40].ljust(len(content), b"\0"),
}


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.parametrize("name", [*TABLES, "config.yaml", "run.json"])
def test_readers_notice_the_cut_and_resume_mends_it(short, name, cut, capsys):
    whole = (short / name).read_bytes()
    (short / name).write_bytes(CUTS[cut](whole))
    with pytest.raises(UsageError, match=name):
        read_members(RunFolder.existing(short))
    assert run_command(["resume", str(short)]) == 0
    assert (short / name).read_bytes() == whole
    assert name in capsys.readouterr().err


@pytest.mark.parametrize("name", ["config.yaml", "run.json"])
def test_a_file_of_release_0_3_0_is_mended_from_its_hidden_copy(name, tmp_path):
    file = shutil.copytree(ROOT / "tests/release/0.3.0/grid", tmp_path / "run") / name
    whole = file.read_bytes()
    file.write_bytes(whole[:200])
    RunFolder.repaired(file.parent)
    assert file.read_bytes() == whole


def test_a_plot_is_drawn_again(short):
    whole = (short / "curves.png").read_bytes()
    os.truncate(short / "curves.png", 1_000)
    resume(short, quiet=True)
    assert (short / "curves.png").read_bytes() == whole


@pytest.mark.parametrize("part", ["summary.json", f"checkpoints/{12 * UPDATE}/**/*"])
def test_a_summary_or_the_last_checkpoint_is_made_again(short, _short, part, capsys):
    for file in filter(os.path.isfile, short.glob(part)):
        os.truncate(file, file.stat().st_size // 2)
    train(tiny(short, steps=12 * UPDATE), resume=True, quiet=True)
    assert "damaged" in capsys.readouterr().err
    assert_identical(short, _short)
    load_policy(short)
    assert not capsys.readouterr().err


def test_a_whole_run_is_not_written_to_nor_trained_again_without_its_checkpoints(short):
    def files():
        return {path: path.stat().st_mtime_ns for path in (short, *short.rglob("*"))}

    before = files()
    assert resume(short).summary["seeds"] == scores(short) and files() == before
    shutil.rmtree(short / "checkpoints")
    before = files()
    assert resume(short).summary["seeds"] == scores(short) and files() == before
    with pytest.raises(UsageError, match="no checkpoint to send to tensorboard"):
        resume(short, tensorboard=True)


@pytest.mark.parametrize("error", [MemoryError(), ValueError("PERMISSION_DENIED: cannot open")])
def test_a_checkpoint_that_this_process_cannot_read_is_not_called_damaged(
    short, error, monkeypatch
):
    def fail(path):
        raise error

    monkeypatch.setattr(checkpoints, "read_arrays", fail)
    with pytest.raises((MemoryError, OSError)):
        resume(short, steps=20 * UPDATE)

import importlib
import os
import re
import subprocess
import sys
import sysconfig

import pytest

from experiments.benchmarks.__main__ import NAMES as BENCHMARKS
from tests.tiny import ROOT

STUDIES = sorted({file.stem for file in ROOT.glob("experiments/*.py")} - {"__init__", "run"})


def run(name, flags, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, *flags])
    importlib.import_module(f"experiments.{name}").main()


@pytest.mark.parametrize("name", [*STUDIES, "benchmarks.__main__", "benchmarks.jaxmarl_mappo"])
def test_every_command_has_its_help(name, monkeypatch, capsys):
    with pytest.raises(SystemExit) as ended:
        run(name, ["--help"], monkeypatch)
    assert ended.value.code == 0 and "usage:" in capsys.readouterr().out


@pytest.mark.slow
def test_a_study_runs_and_finds_its_results_again(tmp_path, monkeypatch, capsys):
    flags = ["--seeds=2", "--steps=640", "--methods", "mappo", "happo", f"--out={tmp_path}"]
    for _ in range(2):
        run("differential_game", flags, monkeypatch)
        assert "paths.png" in capsys.readouterr().out
        assert (tmp_path / "paired.md").read_text("utf-8").count("differential") == 2


@pytest.mark.parametrize("command", [["experiments/run.py"], ["-m", "experiments.benchmarks"]])
def test_a_checkout_that_is_not_installed_runs(command):
    """With -S, Python reads no .pth file, so it finds the libraries but not an editable install."""
    variables = os.environ | {"PYTHONPATH": sysconfig.get_path("purelib")}
    command = [sys.executable, "-S", *command, "--help"]
    done = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)
    assert done.returncode == 0 and "usage:" in done.stdout, done.stderr


def test_the_index_names_every_study_and_benchmark_and_its_links_exist():
    folder = ROOT / "experiments"
    index = (folder / "README.md").read_text("utf-8")
    assert set(re.findall(r"^\| `(\w+)` \|", index, re.MULTILINE)) >= {
        *STUDIES,
        "card",
        *BENCHMARKS,
    }
    for target in re.findall(r"\]\(([^)#]+)", index):
        assert (folder / target).exists(), target


def test_the_docs_hold_only_pages_and_the_pictures_that_they_show():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    text = "".join(page.read_text("utf-8") for page in pages)
    for file in set((ROOT / "docs").rglob("*.*")) - set(pages):
        assert file.suffix in (".png", ".gif", ".svg") and file.name in text, file

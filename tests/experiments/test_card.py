"""The benchmark's own logic. No test here has run on a GPU."""

import json
import re
import sys
import time
from dataclasses import replace

import pytest

from cora_envs.errors import UsageError
from cora_jax.cli import run_command
from cora_jax.config.resolve import resolve
from experiments.benchmarks import race
from experiments.benchmarks.card import command, measurements
from experiments.benchmarks.card.pieces import PIECES, Measurement, Piece, Target
from experiments.benchmarks.card.runner import Runner
from tests.tiny import ROOT

CARD = {"platform": "gpu", "device": "a card", "rehearsal": False}


@pytest.fixture
def runner(tmp_path):
    return Runner(tmp_path, time.monotonic() + 600, rehearsal=True)


def test_results_are_saved_at_once_and_only_failures_are_taken_again(runner, tmp_path):
    path, calls = tmp_path / "new" / "card.json", []

    def first(_):
        calls.append("first")
        return {"score": float("nan")}

    def second(_):
        calls.append("second")
        if calls.count("second") == 1:
            raise RuntimeError("no luck")
        return {"score": 2.0}

    piece = Piece({"first": Measurement(first), "second": Measurement(second)})
    saved = []
    for _ in range(3):
        command.run_piece("piece", piece, runner, command.open_record(path, CARD), path)
        saved.append(json.loads(path.read_text())["results"]["piece"])
    assert calls == ["first", "second", "second"]
    assert saved[0]["first"]["score"] is None and "no luck" in saved[0]["second"]["error"]
    assert saved[1]["second"]["score"] == 2
    with pytest.raises(UsageError, match="another machine"):
        command.open_record(path, CARD | {"device": "another card"})


def test_a_cpu_is_not_measured_as_a_card(tmp_path):
    with pytest.raises(UsageError, match="no GPU"):
        command.open_record(tmp_path / "card.json", CARD | {"platform": "cpu"})


def test_a_command_is_killed_when_the_time_is_up(runner, tmp_path):
    def sleep(runner):
        return runner.output([sys.executable, "-c", "import time; time.sleep(1e4)"])

    piece, record = Piece({"a": Measurement(sleep), "b": Measurement(sleep)}), {"results": {}}
    hurried = replace(runner, deadline=time.monotonic() + 0.2)
    command.run_piece("piece", piece, hurried, record, tmp_path / "card.json")
    assert all("time is up" in record["results"]["piece"][name]["error"] for name in "ab")


def test_the_table_names_each_target_that_is_missed_or_has_no_figure():
    results = {
        "cora over mappo": {"ratio": 1.2},
        "64 seeds over one": {"ratio": 3.1},
        "allocate": {"error": "no luck"},
    }
    rows = command.table({"machine": CARD, "results": {"ratios": results}}, ["ratios"]).rows
    assert [row[2:] for row in rows] == [
        ["ratio 1.2", ""],
        ["ratio 3.1", "ratio at most 3"],
        ["failed", "games_a_second at least 2e+07"],
    ]
    assert not Target(least=0).is_met(float("nan"))


def test_a_rate_leaves_out_rows_that_were_there_before_the_first_look():
    points = [race.Point(*each, 0) for each in ((7, 100), (7, 200), (8, 300), (9, 400))]
    assert race.steps_a_second(points) == 100


class Accepted(BaseException):
    """A command has passed every check that comes before loading JAX."""


def test_the_full_sizes_are_valid_too(runner, monkeypatch):
    """A rehearsal replaces them, so it cannot tell."""
    checked = []

    def check(self, words, *_):
        if "train" in words:
            assert run_command(words[words.index("train") :]) == 0, words
        raise Accepted

    def resolved(config, **_):
        checked.append(resolve(config))
        raise Accepted

    monkeypatch.setattr("cora_jax.train", resolved)
    for name in ("started", "watch"):
        monkeypatch.setattr(Runner, name, check)
    full = replace(runner, rehearsal=False, jaxmarl=ROOT)
    for piece in PIECES.values():
        for measurement in piece.measurements.values():
            with pytest.raises(Accepted):
                measurement.take(full)
    assert max(each.plan.settings.num_envs for each in checked) > 4_000


def test_the_index_names_every_piece():
    index = (ROOT / "experiments/README.md").read_text("utf-8")
    assert set(PIECES) <= set(re.findall(r"`(\w+)`", index))


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_score_that_a_cpu_gives(runner, monkeypatch):
    monkeypatch.setattr(measurements, "HEADLINE", "--env=matrix --algo=mappo")
    figures = measurements.killed_and_resumed(runner)
    assert figures["score"] == figures["score_on_a_cpu"] != 0

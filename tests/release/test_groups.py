"""The sweeps and the studies that an earlier release wrote."""

import json
import shutil

import pytest

from cora_jax import compare, resume
from cora_jax.cli import run_command
from tests.release.recorded import RECORDS, RELEASES
from tests.tiny import scores

GROUPS = {
    f"{release}/{name}": command.split()
    for release, record in RECORDS.items()
    for name, command in record.get("groups", {}).items()
}
pytestmark = pytest.mark.parametrize("group", GROUPS)


@pytest.fixture
def folder(group, tmp_path):
    return shutil.copytree(RELEASES / group, tmp_path / "stored")


def returns(folder):
    runs = sorted(path.parent for path in folder.glob("*/summary.json"))
    return [seed["episode_return"] for run in runs for seed in scores(run)]


def test_it_opens_and_compares_with_its_recorded_scores(group, folder):
    recorded = returns(RELEASES / group)
    found = [seed["episode_return"] for seed in resume(folder, quiet=True).summary["seeds"]]
    assert found == recorded and recorded
    assert run_command([*GROUPS[group], "--out", str(folder), "--resume"]) == 0
    finals = [row.final.value for row in compare([folder]).rows]
    assert sum(finals) / len(finals) == pytest.approx(sum(recorded) / len(recorded))


@pytest.mark.slow
def test_interrupted_it_ends_as_its_release_did(group, folder):
    for summary in folder.glob("*/summary.json"):
        shutil.rmtree(summary.parent / "checkpoints/256")
        summary.unlink()
    resume(folder, quiet=True)
    for run in folder.glob("*/summary.json"):
        ours, theirs = (x / run.parent.name / "summary.json" for x in (folder, RELEASES / group))
        assert json.loads(theirs.read_text())["config"].items() <= (
            json.loads(ours.read_text())["config"].items()
        )
    assert returns(folder) == pytest.approx(returns(RELEASES / group), rel=1e-4)

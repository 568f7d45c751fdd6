"""Nothing is lost, whatever happens to a real process."""

import os
import shutil
import signal

import jax
import numpy as np
import pytest

from cora_envs.errors import UsageError
from cora_jax import load_policy, resume, train
from cora_jax.store import checkpoints
from tests.tiny import (
    TINY,
    UPDATE,
    arrays,
    assert_identical,
    finish,
    flags,
    rows,
    saved_steps,
    scores,
    start,
    tiny,
    wait_for,
)


@pytest.mark.slow
def test_killed_while_saving_then_terminated_it_ends_as_an_unbroken_run(unbroken, tmp_path):
    process = start("train", *flags(tmp_path, checkpoint_seconds=0))
    try:
        saving = tmp_path / "checkpoints" / "partial"
        wait_for(lambda: len(saved_steps(tmp_path)) >= 2 and saving.exists(), process)
        process.send_signal(signal.SIGSTOP)
        with pytest.raises(UsageError, match="Another process is training"):
            resume(tmp_path)
    finally:
        process.kill()
    finish(process)
    with (tmp_path / "metrics.csv").open("a") as file:
        file.write("0,99")  # A row that the kill cut short.

    killed_at = saved_steps(tmp_path)[0]
    process = start("resume", tmp_path)
    wait_for(lambda: max(saved_steps(tmp_path)) > killed_at, process)
    process.terminate()
    output = finish(process)
    assert process.returncode == 143, output
    assert f"Saved at {saved_steps(tmp_path)[0]:,} steps" in output

    assert saved_steps(tmp_path)[0] < TINY["steps"]
    train(tiny(tmp_path), resume=True, quiet=True)
    assert_identical(tmp_path, unbroken)


def test_an_extended_run_equals_a_long_one(short, unbroken):
    assert rows(short)[-1]["env_steps"] == str(12 * UPDATE)
    with pytest.raises(UsageError, match="has done 384 steps"):
        resume(short, steps=UPDATE)
    resume(short, steps=TINY["steps"], quiet=True)
    assert_identical(short, unbroken)


def flip_a_bit(checkpoint):
    largest = max((p for p in checkpoint.rglob("*/d/*")), key=lambda p: p.stat().st_size)
    data = bytearray(largest.read_bytes())
    for place in range(100, len(data), 1_000):
        data[place] ^= 1
    largest.write_bytes(data)


def test_a_damaged_checkpoint_gives_way_to_the_one_before(short, unbroken, capsys):
    flip_a_bit(short / "checkpoints" / str(12 * UPDATE))
    resume(short, steps=TINY["steps"], quiet=True)
    assert "is damaged" in capsys.readouterr().err
    assert (short / "checkpoints" / f"damaged-{12 * UPDATE}").is_dir()
    assert_identical(short, unbroken)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: shutil.rmtree(path / "arrays"),
        lambda path: (path / "checkpoint.json").write_text(""),
        lambda path: [p.write_bytes(b"") for p in path.rglob("*/d/*")],
        lambda path: (notes := path / "checkpoint.json").write_text(
            notes.read_text().replace('"updates": ', '"updates": 1')
        ),
    ],
)
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_damage_is_found_and_never_restarts_a_run_silently(short, damage):
    newest, older = checkpoints.newest_first(short / "checkpoints")
    damage(newest)
    assert checkpoints.load_newest(newest.parent).notes["updates"] == 5
    damage(older)
    with pytest.raises(UsageError, match="Every checkpoint"):
        resume(short, steps=TINY["steps"])


@pytest.mark.slow
def test_a_full_disk_leaves_the_last_good_checkpoint(short, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (12_000, 12_000))"
    )
    before = arrays(short)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    variables = {"PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": "1"}
    # Nor may the limit cut an entry of the shared compilation cache short.
    variables["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "1e9"
    process = start("resume", short, "--steps", 15 * UPDATE, variables=variables)
    output = finish(process)
    assert process.returncode == 1 and "intact" in output and "Traceback" not in output, output
    assert sorted(path.name for path in (short / "checkpoints").iterdir()) == ["160", "384"]
    np.testing.assert_equal(arrays(short), before)


def test_a_nan_seed_is_named_and_the_others_go_on(short, unbroken, capsys):
    checkpoint = checkpoints.load_newest(short / "checkpoints")
    name = next(name for name in checkpoint.arrays if name.startswith("state.policy.actors"))
    checkpoint.arrays[name][0] = np.nan
    shutil.rmtree(short / "checkpoints")
    checkpoints.save(short / "checkpoints", 12 * UPDATE, checkpoint)
    resume(short, steps=TINY["steps"], quiet=True)
    assert f"seed 0 went NaN by {15 * UPDATE} steps" in capsys.readouterr().err
    assert (scores(short)[0]["episode_return"], scores(short)[0]["diverged_at"]) == (None, 480)
    for way in ("greedy", "sampled"):  # Without that seed, the run may choose the other.
        assert scores(short, way)[1:] == scores(unbroken, way)[1:]
    for ours, theirs in zip(rows(short), rows(unbroken), strict=True):
        lost = ours["seed"] == "0" and int(ours["env_steps"]) >= 15 * UPDATE
        assert ours["episode_return"] == "" if lost else ours == theirs
    with pytest.raises(UsageError, match="seed 0 went NaN"):
        load_policy(short, seed=0)
    lost = [row for row in rows(short, "evaluations.csv") if row["seed"] == "0"]
    assert [bool(row["episode_return"]) for row in lost] == [True] + [False] * 33
    kept = load_policy(short, seed=0, best=True).params
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(kept))

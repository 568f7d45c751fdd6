"""The one small run that these tests share, so that all processes share its compilation."""

import csv
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from cora_jax import Config
from cora_jax.store import checkpoints

ROOT = Path(__file__).parents[1]
UPDATE = 4 * 8
TINY = {
    "env": "matrix",
    "algo": "mappo",
    "seeds": 3,
    "devices": 1,
    "steps": 200 * UPDATE,
    "log_every": 5 * UPDATE,
    "eval_every": 6 * UPDATE,
    "eval_episodes": 4,
    "num_envs": 4,
    "rollout_steps": 8,
    "hidden_size": 8,
    "epochs": 1,
    "minibatches": 1,
    # Adam compiles sooner than Muon, and without annealing a short run is the start of a long one.
    "muon": False,
    "muon_actors": False,
    "anneal": 0,
}


def slow(*values):
    """A case of `parametrize` that is left to `make test ALL=1`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def tiny(out, **changes):
    return Config.from_flat(TINY | {"out": out} | changes)


def flags(out, **changes):
    values = TINY | {"out": out} | changes
    flags = {name.replace("_", "-"): value for name, value in values.items()}
    return [f"--no-{name}" if x is False else f"--{name}={x}" for name, x in flags.items()]


def start(*arguments, variables=None, **options):
    """`cora` as a process of its own."""
    return subprocess.Popen(
        [sys.executable, "-m", "cora_jax", *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"JAX_PLATFORMS": "cpu"} | (variables or {}),
        **options,
    )


def finish(process):
    try:
        return process.communicate(timeout=300)[0]
    finally:
        process.kill()


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, finish(process)
        time.sleep(0.01)


def saved_steps(folder):
    return [int(path.name) for path in checkpoints.newest_first(folder / "checkpoints")]


def arrays(folder):
    stored = checkpoints.load_newest(folder / "checkpoints").arrays
    return {name: np.asarray(array) for name, array in stored.items()}


def rows(folder, name="metrics.csv"):
    with (folder / name).open() as file:
        return list(csv.DictReader(file))


def forget_objects(folder):
    """Make the run like one of 0.2.0, which knew an object only by its name and its spec."""
    facts = json.loads((folder / "run.json").read_text())
    del facts["identities"]
    (folder / "run.json").write_text(json.dumps(facts))


def scores(folder, way=None):
    summary = json.loads((folder / "summary.json").read_text())
    return summary["by_acting"][way] if way else summary["seeds"]


def assert_identical(folder, reference):
    for name in ("metrics.csv", "evaluations.csv"):
        assert (folder / name).read_bytes() == (reference / name).read_bytes(), name
    assert scores(folder) == scores(reference)
    ours, theirs = arrays(folder), arrays(reference)
    assert ours.keys() == theirs.keys()
    for name in ours:
        assert ours[name].tobytes() == theirs[name].tobytes(), name


def assert_same_start(found, reference):
    """Another number of seeds on a device rounds differently, so only early rows agree."""
    assert [(r["seed"], r["env_steps"]) for r in found] == [
        (r["seed"], r["env_steps"]) for r in reference
    ]
    early = [i for i, row in enumerate(reference) if int(row["env_steps"]) <= 10 * UPDATE]
    assert early
    for name in reference[0]:
        ours, theirs = ([float(x[i][name] or "nan") for i in early] for x in (found, reference))
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4, err_msg=name)

"""Killed, resumed and extended runs are in test_resume.py, whose runs all evaluate."""

import json
import sys
from subprocess import PIPE, Popen

import numpy as np
import pytest

from cora_envs.errors import UsageError
from cora_envs.protocol import EnvSpec
from cora_jax import Config, load_policy, resume, train
from cora_jax.cli import run_command
from cora_jax.config.resolve import resolve
from cora_jax.run.process import read_clocks
from cora_jax.store.evaluations import Evaluations
from cora_jax.store.folder import RunFolder
from cora_jax.store.metrics_csv import LogPoint
from cora_jax.store.train_state import name_arrays
from tests.tiny import UPDATE, arrays, rows, scores, tiny


def test_training_is_the_same_without_it(unbroken, tmp_path):
    train(tiny(tmp_path, eval_every=0), quiet=True)
    assert (rows(tmp_path), scores(tmp_path)) == (rows(unbroken), scores(unbroken))
    without, with_it = arrays(tmp_path), arrays(unbroken)
    assert all(array.tobytes() == with_it[name].tobytes() for name, array in without.items())
    assert not (tmp_path / "evaluations.csv").exists()
    with pytest.raises(UsageError, match="has no best policy"):
        load_policy(tmp_path, best=True)


def test_the_best_policy_earns_the_top_of_the_curve(tmp_path, capsys):
    """So high a learning rate makes the curve fall as well as rise. The game is deterministic."""
    train(tiny(tmp_path, actor_lr=1, entropy=3, acting="greedy", steps=40 * UPDATE), quiet=True)
    assert run_command(["eval", str(tmp_path), "--best", "--json"]) == 0
    found, table = json.loads(capsys.readouterr().out)["seeds"], rows(tmp_path, "evaluations.csv")
    for best in found:
        own = [row for row in table if row["seed"] == str(best["seed"])]
        curve = {int(row["env_steps"]) / UPDATE: float(row["episode_return"]) for row in own}
        assert list(curve) == [6, 12, 18, 24, 30, 36, 40]
        assert curve[best["env_steps"] / UPDATE] == max(curve.values())
        assert best["episode_return"] == pytest.approx(max(curve.values()))
    assert any(best["env_steps"] < 40 * UPDATE for best in found)


def test_the_last_policy_can_be_the_best(short):
    summary = json.loads((short / "summary.json").read_text())
    summary["seeds"][0]["episode_return"], summary["seeds"][1]["episode_return"] = 1e9, -1e9
    (short / "summary.json").write_text(json.dumps(summary))
    stored = arrays(short)
    for seed, kept in enumerate(("state.policy", "best.policy")):
        for name, array in name_arrays(kept, load_policy(short, seed, best=True).params).items():
            np.testing.assert_array_equal(array, stored[name][seed])


def test_best_means_by_wins_then_return_then_the_later():
    record, nan = Evaluations(), np.nan
    wins = [[0.5, 0.5, nan, nan, 0.0], [0.4, 0.5, nan, nan, nan]]
    returns = [[1.0, 2.0, -3.0, nan, -1.0], [9.0, 1.0, -3.0, nan, nan]]
    for i in (0, 1):
        values = {"win_rate": np.array(wins[i]), "episode_return": np.array(returns[i])}
        record.add(LogPoint(i + 1, values), {"w": np.full(5, i + 1)})
    assert record.best_steps().tolist() == [1, 1, 2, 0, 1]
    assert record.best["best.policy.w"][[0, 1, 2, 4]].tolist() == [1, 1, 2, 1]


@pytest.mark.parametrize("max_steps", [1, 100, 1_000])
@pytest.mark.parametrize("num_envs", [2, 32, 512])
def test_the_default_plays_at_most_a_twentieth_of_trainings_steps(max_steps, num_envs):
    config = Config(
        steps=10**8, log_every=1_000, eval_episodes=128, settings={"num_envs": num_envs}
    )
    plan = resolve(config, EnvSpec((1,), (2,), 1, max_steps)).plan
    assert plan.eval_width * max_steps <= 0.05 * plan.eval_every
    assert max_steps <= 0.05 * plan.eval_updates * plan.settings.rollout_steps
    assert 0 < plan.eval_updates < plan.updates


def test_it_is_on_by_default(tmp_path):
    train(tiny(tmp_path, eval_every=None, steps=UPDATE), quiet=True)
    assert RunFolder(tmp_path).read_plan().eval_every == UPDATE
    assert train(tiny(tmp_path, eval_every=None, steps=UPDATE), resume=True)


def test_the_times_go_on_across_a_resume(short):
    summary = resume(short, steps=20 * UPDATE, quiet=True).summary
    table = np.array([[float(cell) for cell in row.values()] for row in rows(short, "times.csv")])
    assert (table[:, 0] / UPDATE).tolist() == [5, 10, 12, 15, 20]
    assert (np.diff(table, axis=0) >= 0).all() and min(summary["cpu_seconds"].values()) > 0
    totals = summary["train_seconds"], summary["cpu_seconds"]["train"]
    assert table[-1, 1:] == pytest.approx(totals, abs=1e-4)


def test_cpu_time_counts_workers_that_live_and_those_that_have_ended():
    before = read_clocks(with_workers=True)[1]
    code = "import time\nwhile time.process_time() < 0.3: pass\nprint(flush=True)\ninput()"
    with Popen([sys.executable, "-c", code], stdin=PIPE, stdout=PIPE) as worker:
        worker.stdout.readline()
        while_alive = read_clocks(with_workers=True)[1]
        worker.communicate(b"\n")
    assert min(while_alive, read_clocks(with_workers=True)[1]) - before > 0.25

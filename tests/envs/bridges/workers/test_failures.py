import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest

from cora_envs import make
from cora_envs.adapters import grf, mamujoco, pettingzoo, smac, vmas
from cora_envs.errors import SimulatorError, UsageError
from tests.envs.bridges import toys
from tests.envs.bridges.driving import assert_all_end, keys, play, player, wait_until


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (toys.RAISE, "toy raised an error: ValueError: the ball is square"),
        (toys.EXIT, r"(?s)toy died \(exit code 3\).*out of licences"),
        (toys.CRASH, r"(?s)toy died \(signal 11.*in step"),
        (toys.HANG, r"(?s)toy hung: no answer in 1\.5 s.*in hang_holding_the_gil"),
    ],
)
@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_failure_is_named_and_leaves_no_process(
    tmp_path, action, message, backend, monkeypatch, caplog
):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    batch = toys.toy_task(tmp_path, timeout=1.5 if action == toys.HANG else 60).open(2)
    actions = np.zeros((1, 2, 2, 2), np.int32)
    actions[0, 1, 1, 0] = action
    with pytest.raises(jax.errors.JaxRuntimeError):
        player(batch)(keys(0), actions)
    assert len(toys.recorded_pids(tmp_path)) == 4
    assert_all_end(toys.recorded_pids(tmp_path))
    with pytest.raises(SimulatorError, match=message):
        batch.close()
    batch.close()
    assert not any(record.exc_info for record in caplog.records)


def test_the_timeout_is_for_one_simulator_not_for_a_workers_share():
    actions = np.full((1, 1, 8, 2), toys.DAWDLE, np.int32)
    _, steps = play(toys.toy_task(workers=1, timeout=1.5), keys(0), actions)
    assert (steps.reached_state[..., 2] == 1).all()


def test_close_lets_simulators_clean_up_and_is_final(tmp_path):
    batch = toys.toy_task(tmp_path).open(2)
    (tmp_path / "closed").unlink()  # Left by the one that gave the spec.
    jax.block_until_ready(batch.reset(keys(0)[0]))
    batch.close()
    assert (tmp_path / "closed").exists()
    assert_all_end(toys.recorded_pids(tmp_path))
    with pytest.raises(jax.errors.JaxRuntimeError, match="is closed"):
        jax.block_until_ready(batch.reset(keys(0)[0]))


@contextlib.contextmanager
def script(folder, action):
    with subprocess.Popen(
        [sys.executable, "-m", "tests.envs.bridges.parent", folder, str(action)],
        cwd=Path(__file__).parents[4],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def descendants(process):
    return [child.pid for child in psutil.Process(process.pid).children(recursive=True)]


def test_workers_outlast_ctrl_c_and_a_schedulers_sigterm_until_closed(tmp_path):
    with script(tmp_path, toys.WAIT) as process:
        assert process.stdout.readline() == "waiting\n"
        family = descendants(process)
        for pid in family:
            os.kill(pid, signal.SIGINT)
        (worker,) = psutil.Process(process.pid).children()
        worker.terminate()
        os.killpg(process.pid, signal.SIGINT)
        assert process.stdout.readline() == "stepped to 2\n"
        assert process.wait(60) == 0
    assert_all_end(family)


def test_killing_the_parent_ends_a_hung_worker_and_its_game(tmp_path):
    with script(tmp_path, toys.HANG) as process:
        wait_until((tmp_path / "hanging").exists, 90)
        family = descendants(process)
        assert set(toys.recorded_pids(tmp_path)) < set(family)
        process.kill()
    assert_all_end(family)


def test_a_failure_reaches_the_terminal_once(tmp_path):
    with script(tmp_path, toys.EXIT) as process:
        _, errors = process.communicate(timeout=90)
    assert "SimulatorError: The simulator of toy died" in errors
    assert "Traceback" not in errors
    assert errors.count("out of licences") == 1


@pytest.mark.parametrize(
    ("family", "module", "command"),
    [
        (vmas, "torch", "pip install vmas"),
        (mamujoco, "gymnasium_robotics", "pip install 'gymnasium-robotics"),
        (grf, "gfootball", "pip install --no-build-isolation gfootball"),
        (smac, "pysc2", r"pip install --no-deps git\+https://github.com/oxwhirl/smac"),
        (pettingzoo, "mpe2", "pip install pettingzoo mpe2"),
    ],
)
def test_a_missing_simulator_gives_the_command(tmp_path, monkeypatch, family, module, command):
    (tmp_path / f"{module}.py").write_text(f"raise ModuleNotFoundError('No module {module}')")
    monkeypatch.syspath_prepend(tmp_path)
    target = family.__name__.rpartition(".")[2]
    with pytest.raises(UsageError, match=f"(?s)No module {module}.*`make {target}`.*{command}"):
        make(target)


@pytest.mark.parametrize("family", [vmas, mamujoco, grf])
def test_an_unknown_task_gets_the_nearest(family):
    with pytest.raises(UsageError, match=f"Did you mean .*{family.TASKS[0]}"):
        make(f"{family.__name__.rpartition('.')[2]}/{family.TASKS[0][:-1]}")

import os
import shlex
import signal
import socket
import subprocess
import sys

import jax
import pytest

from cora_envs.errors import UsageError
from cora_jax import resume, train
from cora_jax.config.resolve import resolve
from cora_jax.devices import hosts
from cora_jax.run.claim import default_path
from cora_jax.run.job import Job
from tests.tiny import (
    ROOT,
    UPDATE,
    assert_same_start,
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
def test_three_seeds_on_two_devices_stop_for_ctrl_c_and_resume_on_one(unbroken, tmp_path):
    arguments = flags(tmp_path, devices=2, steps=1e9, eval_every=0, log_every=5_000 * UPDATE)
    process = start("train", *arguments, variables={"JAX_NUM_CPU_DEVICES": "2"})
    wait_for(lambda: saved_steps(tmp_path), process)
    process.send_signal(signal.SIGINT)
    output = finish(process)
    assert process.returncode == 130 and "on 2 × cpu" in output, output
    stopped_at = saved_steps(tmp_path)[0]
    assert stopped_at > 5_000 * UPDATE  # Not the first log point's checkpoint, but Ctrl-C's own.
    summary = resume(tmp_path, steps=stopped_at + UPDATE, devices=1, quiet=True).summary
    assert (summary["hardware"]["devices"], summary["env_steps"]) == (1, stopped_at + UPDATE)
    assert [score["seed"] for score in summary["seeds"]] == [0, 1, 2]


@pytest.mark.slow
def test_two_slurm_tasks_save_when_the_time_is_up_and_go_on_when_requeued(unbroken, tmp_path):
    # Gloo listens on the address of the host's name.
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("this host's name is not a loopback address")
    tools, folder = tmp_path / ".venv/bin", tmp_path / "run"
    tools.mkdir(parents=True)
    for name, command in {
        "cora": [sys.executable, "-m", "cora_jax"],
        "srun": [sys.executable, str(ROOT / "tests/devices/srun.py")],
        "scontrol": ["echo", "scontrol"],
    }.items():
        (tools / name).write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"')
        (tools / name).chmod(0o755)
    job = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    job |= {"PATH": f"{tools}:{job['PATH']}", "SLURM_JOB_ID": "7", "JAX_PLATFORMS": "cpu"}

    def submit(*more, **variables):
        script = ["bash", ROOT / "experiments/slurm.sh", *flags(folder), *more]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.run(script, cwd=tmp_path, env=job | variables, **options)

    mark = folder / "checkpoints" / str(UPDATE)
    first = submit("--checkpoint-seconds=0", TIME_IS_UP_AT=str(mark))
    assert first.returncode == 143 and "scontrol requeue 7" in first.stdout, first.stdout
    saved = f"{saved_steps(folder)[0]:,} steps"
    assert f"Saved at {saved}" in first.stdout

    second = submit(SLURM_RESTART_COUNT="1")
    assert second.returncode == 0 and "scontrol" not in second.stdout, second.stdout
    assert f"Resuming from {saved}" in second.stdout and "on 2 × cpu" in second.stdout
    assert second.stdout.count("mean of 3") == 1
    assert_same_start(rows(folder), rows(unbroken))
    assert_same_start(*(rows(each, "evaluations.csv") for each in (folder, unbroken)))
    assert all(score["episodes"] == 4 for score in scores(folder))


def test_a_requeued_job_finds_its_folder_without_being_told(unbroken, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    config = tiny(None, steps=UPDATE)
    first = train(config, quiet=True)
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert train(config) == first
    assert train(tiny(unbroken)).summary["seeds"] == scores(unbroken)
    assert default_path("run", resolve(config).plan) != default_path(
        "run", resolve(tiny(None, seed=5)).plan
    )


@pytest.mark.parametrize(
    ("variables", "gpus"),
    [
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [3]),  # --gres=gpu:4
        ({"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_PER_TASK": "1"}, [0]),
        ({"CUDA_VISIBLE_DEVICES": "3"}, [0]),  # --gpu-bind=single:1
        ({"CUDA_VISIBLE_DEVICES": "6,7", "SLURM_GPUS_PER_TASK": "a100:2"}, [0, 1]),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7", "SLURM_GPUS_PER_TASK": "2"}, [6, 7]),
        ({"CUDA_VISIBLE_DEVICES": "0,1", "JAX_LOCAL_DEVICE_IDS": "0"}, None),
        ({}, None),
    ],
)
def test_the_fourth_task_of_a_node_takes_only_gpus_that_it_can_see(variables, gpus, monkeypatch):
    step = {"SLURM_STEP_NUM_TASKS": "8", "SLURM_LOCALID": "3"}
    monkeypatch.setattr(os, "environ", step | variables)
    asked = {}
    monkeypatch.setattr(jax.distributed, "initialize", lambda **options: asked.update(options))
    hosts._join_hosts()
    assert (asked["local_device_ids"], asked["num_processes"]) == (gpus, 8)


def test_hosts_compare_the_whole_of_a_long_config(tmp_path, monkeypatch):
    texts = []
    monkeypatch.setattr(hosts, "leaders_text", lambda text: texts.append(text) or texts[0])
    leaders, others = (
        resolve(tiny(tmp_path, label="x" * 3_000, actor_lr=rate)).plan for rate in (0.1, 0.2)
    )
    assert Job(leaders, plan=leaders).display
    with pytest.raises(UsageError, match="different configs"):
        assert Job(others, plan=others).display

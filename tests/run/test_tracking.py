"""With wandb's real client, offline, and with TensorBoard's own reader."""

import json
import socket
import struct
import sys
import threading

import pytest
import wandb
from wandb.proto.wandb_internal_pb2 import Record
from wandb.sdk.lib.service.service_connection import ServiceConnection

from cora_jax import resume
from cora_jax.cli import run_command
from cora_jax.run.tracking import Trackers, WandbTracker
from cora_jax.store.folder import RunFolder
from tests.tiny import UPDATE, rows, scores


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    for name in ("CONFIG", "CACHE", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path / name))
    yield
    wandb.teardown()


def records(path):
    """Those of a LevelDB log: blocks of 32 KB, of fragments that each have a header of 7 bytes."""
    data, position, pending = path.read_bytes(), 7, b""
    while position < len(data):
        size, kind = struct.unpack_from("<4xHB", data, position)
        position += 7 + size
        pending += data[position - size : position]
        if kind in (1, 4):  # A whole record, or its last fragment.
            yield Record.FromString(pending)
            pending = b""
        if (padding := -position % 32_768) < 7:
            position += padding


def last_logged_step(path):
    return read_run(path)[1][-1]["_step"]


def read_run(path):
    found = list(records(path))
    run = next(record.run for record in found if record.HasField("run"))
    history = [values(r.history.item) for r in found if r.HasField("history")]
    return run, history, values(item for record in found for item in record.summary.update)


def values(items):
    return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}


def in_the_folder(folder, seed):
    cells = {
        (prefix + name, int(row["env_steps"])): float(cell)
        for prefix, file in (("", "metrics.csv"), ("eval/", "evaluations.csv"))
        for row in rows(folder, file)
        for name, cell in row.items()
        if row["seed"] == str(seed) and cell
        if prefix + name
        not in ("seed", "env_steps", "eval/seed", "eval/env_steps", "eval/episodes")
    }
    return by_way(cells)


def by_way(cells):
    """Without the plain evaluations, once they are seen to be those of the way that they name.

    A tracker gets the way that leads at the time, and the folder ends with the run's choice.
    """
    for (name, step), value in cells.items():
        if name == "eval/episode_return":
            way = "greedy" if cells["eval/greedy", step] else "sampled"
            assert value == cells[f"eval/{way}/episode_return", step]
    return {k: x for k, x in cells.items() if k[0] not in ("eval/episode_return", "eval/greedy")}


def test_each_seed_is_a_run_of_one_group_and_resumes_under_its_id(short):
    resume(short, steps=20 * UPDATE, wandb=True, quiet=True)
    runs = [read_run(path) for path in short.glob("wandb/offline-*/*.wandb")]
    assert len(runs) == 3 and len({run.run_group for run, _, _ in runs}) == 1
    for run, history, summary in runs:
        config = values(run.config.update)
        assert (config["env"], config["num_envs"]) == ("matrix", 4)
        logged = {(k, row["_step"]): v for row in history for k, v in row.items() if k[0] != "_"}
        assert by_way(logged) == pytest.approx(in_the_folder(short, config["seed"]))
        assert summary["eval/episode_return"] == scores(short)[config["seed"]]["episode_return"]

    earlier = set(short.glob("wandb/offline-*/*.wandb"))
    resume(short, steps=25 * UPDATE, quiet=True)
    again = [read_run(path) for path in set(short.glob("wandb/offline-*/*.wandb")) - earlier]
    assert sorted(run.run_id for run, _, _ in again) == sorted({run.run_id for run, _, _ in runs})
    for _, history, _ in again:
        assert [row["_step"] for row in history] == [24 * UPDATE, 25 * UPDATE]


def test_a_run_returns_only_once_wandb_has_written_its_logs(short, monkeypatch):
    inform_finish = ServiceConnection.inform_finish

    def inform_late(*args, **kwargs):
        threading.Timer(0.5, inform_finish, args, kwargs).start()

    monkeypatch.setattr(ServiceConnection, "inform_finish", inform_late)
    resume(short, wandb=True, quiet=True)
    logs = short.glob("wandb/offline-*/*.wandb")
    assert [last_logged_step(log) for log in logs] == [12 * UPDATE] * 3


def test_the_points_of_a_log_that_was_never_finished_are_logged_again(short, monkeypatch):
    resume(short, wandb=True, quiet=True)
    with monkeypatch.context() as killed:
        killed.setattr(WandbTracker, "close", lambda _: wandb.teardown())
        resume(short, steps=15 * UPDATE, quiet=True)
    earlier = set(short.glob("wandb/offline-*/*.wandb"))
    resume(short, steps=20 * UPDATE, quiet=True)
    logs = set(short.glob("wandb/offline-*/*.wandb")) - earlier
    steps = [[row["_step"] / UPDATE for row in read_run(log)[1]] for log in logs]
    assert steps == [[15, 18, 20]] * 3


def test_without_a_login_wandb_logs_offline_and_says_so(short, monkeypatch, tmp_path, capsys):
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    with socket.create_server(("127.0.0.1", 0)) as server:
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.getsockname()[1]}")
        resume(short, wandb=True, quiet=True)
    assert "wandb login && wandb sync" in capsys.readouterr().err
    logs = short.glob("wandb/offline-*/*.wandb")
    assert [last_logged_step(log) for log in logs] == [12 * UPDATE] * 3


def test_tensorboard_reads_what_the_folder_holds_once_after_a_resume(short):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    resume(short, steps=15 * UPDATE, tensorboard=True, quiet=True)
    resume(short, steps=20 * UPDATE, quiet=True)
    for seed in range(3):
        reader = EventAccumulator(str(short / f"tensorboard/seed-{seed}")).Reload()
        tags = reader.Tags()["scalars"]
        logged = [((tag, each.step), each.value) for tag in tags for each in reader.Scalars(tag)]
        assert by_way(dict(logged)) == pytest.approx(in_the_folder(short, seed))
        assert len(logged) == len(dict(logged))
        assert b"num_envs: 4" in reader.Tensors("config")[0].tensor_proto.string_val[0]


def test_a_running_tensorboard_follows_a_resume(short):
    from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

    resume(short, tensorboard=True, quiet=True)  # The run had finished.
    reader = EventAccumulator(
        str(short / "tensorboard/seed-0"), tensor_size_guidance={"scalars": 0}
    )
    assert [x.step / UPDATE for x in reader.Reload().Tensors("entropy")] == [5, 10, 12]
    assert [x.step / UPDATE for x in reader.Tensors("eval/episode_return")] == [6, 12]
    resume(short, steps=20 * UPDATE, quiet=True)
    assert [x.step / UPDATE for x in reader.Reload().Tensors("entropy")] == [5, 10, 15, 20]


def test_training_outlives_a_failing_wandb(short, monkeypatch, capsys):
    monkeypatch.setenv("WANDB_PROJECT", "not/a:name")
    assert resume(short, steps=15 * UPDATE, wandb=True, quiet=True).summary["env_steps"] == 480
    assert "wandb failed" in capsys.readouterr().err


def test_a_missing_wandb_is_only_a_warning(short, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "wandb", None)
    Trackers(RunFolder(short), RunFolder(short).read_plan(), ["wandb"]).close()
    assert "pip install" in capsys.readouterr().err


def test_a_finished_run_that_cannot_be_sent_is_an_error(short, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "wandb", None)
    assert run_command(["resume", str(short), "--wandb"]) == 2
    assert "were not sent to wandb" in capsys.readouterr().err

"""Starting JAX in this process, alone or as one of several hosts."""

import contextlib
import os

import jax
import numpy as np
from jax.experimental import multihost_utils
from numpy.typing import ArrayLike

from cora_envs.errors import UsageError
from cora_envs.values import convert
from cora_envs.workers.pool import usable_cores
from cora_jax.devices import compile_cache, gpu


def start_jax() -> None:
    """Turn on the compilation cache, join the other hosts, and make a CPU device for each core.

    Call it before anything computes with JAX: after that, the devices stay as they are.
    """
    compile_cache.enable()
    gpu.allocate_on_demand()
    _join_hosts()
    flagged = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] < 0 and not flagged:
        # XLA's own threads do little for small arrays; a device for each core keeps all busy.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", usable_cores())
    gpu.open_devices()


def _join_hosts() -> None:
    by_hand = "CORA_NUM_PROCESSES" in os.environ
    processes = _variable("CORA_NUM_PROCESSES" if by_hand else "SLURM_STEP_NUM_TASKS", "1")
    if processes <= 1 or jax.distributed.is_initialized():
        return
    # JAX's preemption service would catch the SIGTERM on which we save a checkpoint.
    jax.config.update("jax_enable_preemption_service", False)
    if not by_hand:
        jax.distributed.initialize(
            num_processes=processes,
            local_device_ids=slurm_task_gpus(),
            cluster_detection_method="slurm",
        )
        return
    if not {"JAX_COORDINATOR_ADDRESS", "CORA_PROCESS_ID"} <= set(os.environ):
        raise UsageError(
            "CORA_NUM_PROCESSES needs CORA_PROCESS_ID and JAX_COORDINATOR_ADDRESS=HOST:PORT."
        )
    jax.distributed.initialize(
        num_processes=processes,
        process_id=_variable("CORA_PROCESS_ID", "0"),
        cluster_detection_method="deactivate",
    )


def slurm_task_gpus() -> list[int] | None:
    """This task's GPUs, as indices among those that it can see. None leaves the choice to JAX.

    JAX takes the task's number on its node for the index. That fails under `--gpus-per-task` or
    `--gpu-bind`, where each task sees only its own GPUs and counts them from 0.
    """
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES")
    if not visible or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    asked = os.environ.get("SLURM_GPUS_PER_TASK", "1")  # Such as "2", or "a100:1,v100:1".
    counts = [part.rpartition(":")[2] for part in asked.split(",")]
    per_task = sum(int(count) if count.isdecimal() else 1 for count in counts)
    first = _variable("SLURM_LOCALID", "0") * per_task
    return sorted({(first + index) % len(visible.split(",")) for index in range(per_task)})


def _variable(name: str, default: str) -> int:
    return convert(name, os.environ.get(name, default), int)


def is_leader() -> bool:
    """Only the first process writes files and talks to the user."""
    return jax.process_index() == 0


def gather(values: ArrayLike) -> np.ndarray:
    """Every process's `values`, stacked with the leader's first. Waits for all of them."""
    if jax.process_count() == 1:
        return np.asarray(values)[None]
    return np.asarray(multihost_utils.process_allgather(np.asarray(values)))


def leaders_text(text: str) -> str:
    """The `text` of the first process, such as a path, on every process. Waits for all of them."""
    padded = np.frombuffer(os.fsencode(text).ljust(8_192, b"\0"), np.uint8)
    return os.fsdecode(gather(padded)[0].tobytes().rstrip(b"\0"))

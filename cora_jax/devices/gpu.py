"""What a machine with an NVIDIA GPU needs beyond JAX's defaults."""

import os
import subprocess
from importlib import metadata

import jax

from cora_envs.errors import UsageError, warn

_CUDNN = ("nvidia-cudnn-cu12", "nvidia-cudnn-cu13")
_CAP = 0.9
"""The share of a card that XLA may take. CUDA itself needs some of the rest."""


def allocate_on_demand() -> None:
    """JAX would take 75% of the GPU's memory at once, and never more, whatever memory_gb says."""
    on_demand = os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false") in ("false", "0")
    if on_demand and "XLA_PYTHON_CLIENT_MEM_FRACTION" not in os.environ:  # The cap's older name.
        os.environ.setdefault("XLA_CLIENT_MEM_FRACTION", str(_CAP))


def memory_cap(device: jax.Device) -> float | None:
    """The most bytes that XLA hands out. Its `platform` allocator reports no limit."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    mebibytes = [int(x) for x in _query("memory.total") if x.isdecimal()]
    return _CAP * 2**20 * min(mebibytes) if mebibytes else None


def open_devices() -> None:
    """Open the devices that JAX_PLATFORMS names, and the CPU, which simulators' callbacks need."""
    asked = jax.config.values["jax_platforms"]
    if not asked or "cpu" in asked.split(","):
        return
    jax.config.update("jax_platforms", f"{asked},cpu")
    try:
        # JAX passes over CUDA in silence when it sees no GPU, and would now train on the CPU.
        reason = "JAX finds no such device" if jax.default_backend() == "cpu" else ""
    except RuntimeError as error:
        reason = str(error).rstrip(".")
    if reason:
        raise UsageError(f"JAX_PLATFORMS asks for {asked}, but: {reason}.")


def warn_of_an_unusable_gpu() -> None:
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if hidden or jax.config.values["jax_platforms"] == "cpu":
        return
    if all(any(metadata.distributions(name=name)) for name in _CUDNN) and _query("name"):
        warn(
            f"{' and '.join(_CUDNN)} are both installed, and one has overwritten the other's "
            "files. If the GPU fails, install into a new environment, with the extra `cuda`."
        )
    elif jax.default_backend() == "cpu" and (names := _query("name")):
        warn(
            f"JAX cannot use this machine's {names[0]}, so training runs on the CPU. Run "
            "`make cuda` or `pip install '.[cuda]'` in a checkout; a driver before 580 needs "
            "'.[cuda12]'. JAX_PLATFORMS=cpu silences this."
        )


def _query(field: str) -> list[str]:
    """What nvidia-smi says of each card."""
    command = ["nvidia-smi", f"--query-gpu={field}", "--format=csv,noheader,nounits"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=5, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    return answer.stdout.strip().splitlines()

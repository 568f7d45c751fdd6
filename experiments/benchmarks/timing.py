"""Timing that leaves compilation out and waits for the device."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax

Result = TypeVar("Result")


class Time(NamedTuple):
    """The seconds that a call took."""

    wall: float
    cpu: float

    @property
    def cost(self) -> float:
        """CPU-seconds on a CPU, so that using more cores earns nothing; else wall-clock seconds."""
        return self.cpu if jax.default_backend() == "cpu" else self.wall


def timed(function: Callable[..., Result], *args: object, repeats: int = 3) -> tuple[Result, Time]:
    """The function's result, and the time of the quickest of some calls after a first one."""
    result, times = jax.block_until_ready(function(*args)), []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        jax.block_until_ready(function(*args))
        times.append(Time(time.perf_counter() - wall, time.process_time() - cpu))
    return result, min(times)


def timed_command(*arguments: str, out: Path) -> Time:
    """Runs `cora` in a process of its own, with the compilation cache that lies beside `out`."""
    command = [sys.executable, "-m", "cora_jax", *arguments, "--out", str(out)]
    return timed_process(command, out.parent / "cache")


def timed_process(command: list[str], cache: Path) -> Time:
    variables = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    wall, cpu = time.monotonic(), sum(os.times()[2:4])
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr[-2000:]}")
    return Time(time.monotonic() - wall, sum(os.times()[2:4]) - cpu)

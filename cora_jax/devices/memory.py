"""Fitting a run into memory. Members train in groups if they must, or the run is refused."""

import contextlib
import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import psutil

from cora_envs.errors import UsageError
from cora_envs.protocol import Env, EnvSpec, HostEnv
from cora_jax.config.methods import Method
from cora_jax.config.plan import Plan, ceil_div
from cora_jax.devices import gpu, hosts
from cora_jax.devices.compiled_updates import CompiledUpdates
from cora_jax.devices.placement import GB, Placement, too_large
from cora_jax.ppo.trainer import quadratic_bytes
from cora_jax.settings import Settings

_CPU_CACHE_BYTES = 2e6
_SIZES_TO_LOWER = "num_envs, rollout_steps, hidden_size or any buffer_size"
_EXHAUSTION = re.compile("RESOURCE_EXHAUSTED|Out of memory|bad_alloc|can't start new thread")


class Footprint(NamedTuple):
    """The bytes that one member needs."""

    state: int
    """Held throughout the run."""
    scratch: int
    """Held only while the member is being updated."""


def choose_placement(plan: Plan, env: Env | HostEnv, method: Method) -> tuple[Placement, float]:
    """Where the members run, and the bytes that each device may use."""
    bridged = isinstance(env, HostEnv)
    if bridged and jax.process_count() > 1:
        raise UsageError(f"{plan.env} runs outside JAX, so it trains on one host only.")
    placement = Placement.over_devices(len(plan.members), 1 if bridged else plan.devices)
    budget = device_budget(placement, plan.memory_gb)
    # Every host takes the smallest. It is sent in KB, since JAX's integers have 32 bits.
    budget = 1024.0 * hosts.gather(int(budget // 1024)).min()
    footprint = estimated_bytes(env.spec, plan.settings, method.replay)
    large = quadratic_bytes(env.spec, plan.settings, method)
    room = max(budget, sum(footprint))  # Where the batch itself is larger, that is named below.
    if too_much := [advice for advice, size in large.items() if size > room]:
        raise too_large(max(large.values()), budget, ", and ".join(too_much))
    if not bridged:
        placement = cache_friendly(placement, footprint.scratch)
    return fitted(placement, footprint, budget, can_group=not bridged), budget


def device_budget(placement: Placement, memory_gb: float | None = None) -> float:
    """The bytes for each device. What is free just now plays no part, so a resume fits alike."""
    local = placement.local_devices
    if local[0].platform != "cpu" and (cap := gpu.memory_cap(local[0])):
        return min(memory_gb * GB, cap) if memory_gb else 0.9 * cap
    if memory_gb:
        return memory_gb * GB
    if local[0].platform == "gpu":
        raise UsageError(f"Nothing reports the memory of {local[0].device_kind}: give memory_gb.")
    return 0.75 * host_memory() / len(local)


def host_memory() -> int:
    """The machine's memory, or less where a container, a Slurm job or `ulimit -v` limits it."""
    limits = [psutil.virtual_memory().total]
    if sys.platform == "linux":
        process = psutil.Process()
        if (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(max(0, address_space - process.memory_info().vms))
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for level in (group, *group.parents):
                for file in (level / "memory.max", "memory" / level / "memory.limit_in_bytes"):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(("/sys/fs/cgroup" / file).read_text()))
    return min(limits)


def estimated_bytes(spec: EnvSpec, settings: Settings, replay: bool = False) -> Footprint:
    """Lower bounds that are known without tracing, so that a run far too large fails at once."""
    agents, width = spec.num_agents, settings.hidden_size
    step_size = agents * (spec.obs_size + spec.action_size) + spec.state_size
    actors = 1 if settings.share_parameters else agents
    is_pooled = (spec.entities and settings.entity_size) or (spec.obs_shape and settings.cnn)
    inputs = 0 if is_pooled else actors * spec.obs_size + spec.state_size
    weights = width * (inputs + (actors + 1) * width)
    samples = settings.num_envs * settings.rollout_steps
    activations = 2 * agents * width * samples // settings.minibatches
    copies = 2 if settings.muon else 3  # The optimiser's moments are as large as the weights.
    obs_bytes = agents * spec.obs_size * np.dtype(spec.obs_dtype).itemsize
    state_bytes = spec.state_size * np.dtype(spec.state_dtype).itemsize
    step_bytes = obs_bytes + state_bytes + 4 * agents * spec.action_size
    buffer = (
        replay * settings.buffer_size * (step_size + agents * spec.action_size + spec.state_size)
    )
    state = 4 * (copies * weights + buffer) + settings.num_envs * obs_bytes
    return Footprint(state, samples * step_bytes + 4 * activations)


def compiled_bytes(program: CompiledUpdates) -> Footprint:
    """The exact sizes, from XLA's analysis of the compiled loop."""
    placement, analysis = program.placement, program.wait().memory_analysis()
    assert analysis is not None
    state = analysis.argument_size_in_bytes // (placement.groups * placement.width)
    return Footprint(state, analysis.temp_size_in_bytes // placement.width)


def cache_friendly(placement: Placement, scratch: int) -> Placement:
    """A CPU is quicker with one member at a time, if one alone fills a core's cache."""
    if placement.devices[0].platform != "cpu" or scratch < _CPU_CACHE_BYTES:
        return placement
    return replace(placement, groups=placement.groups * placement.width)


def fitted(placement: Placement, footprint: Footprint, budget: float, can_group: bool) -> Placement:
    """The placement with as few groups as fit in `budget` bytes on each device."""
    state, scratch = footprint
    per_device = ceil_div(placement.members, len(placement.devices))
    room = budget - per_device * state
    if placement.width * scratch <= room:
        return placement
    if can_group and scratch <= room:
        return replace(placement, groups=ceil_div(per_device, int(room // scratch)))
    needed = per_device * state + scratch * (1 if can_group else per_device)
    lower = "seeds, the sweep's values or num_envs"
    if state + scratch > budget:
        lower = f"{_SIZES_TO_LOWER}, or raise minibatches"
    raise too_large(needed, budget, f"lower {lower}")


@contextlib.contextmanager
def explaining_exhaustion() -> Iterator[None]:
    """Turn the many ways in which a program runs out of memory into one `MemoryError`."""
    try:
        yield
    except (MemoryError, RuntimeError, ValueError) as error:
        reason = str(error).partition("\n")[0][:200]
        if not isinstance(error, MemoryError) and not _EXHAUSTION.search(reason):
            raise
        raise MemoryError(
            f"Out of memory ({reason or 'no reason given'}). Free some, set a lower memory_gb so "
            f"that seeds train in turn, or lower seeds, {_SIZES_TO_LOWER}."
        ) from error


def peak_memory_gb(placement: Placement) -> dict[str, float | None]:
    """The most that this process has held, on the host and on any one accelerator."""
    if sys.platform == "win32":
        host = psutil.Process().memory_info().peak_wset
    else:
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    stats = [device.memory_stats() for device in placement.local_devices]
    peaks = [each["peak_bytes_in_use"] / GB for each in stats if each]
    return {"host": host / GB, "device": max(peaks, default=0) or None}

"""Fitting a run into memory: members go in groups if they must, or the run is refused."""

import contextlib
import sys
from dataclasses import replace
from pathlib import Path

import jax
import psutil

from cora_envs.errors import UsageError
from cora_envs.protocol import Env, EnvSpec, HostEnv
from cora_jax.config.plan import Plan, ceil_div
from cora_jax.devices import hosts
from cora_jax.devices.compiled_updates import CompiledUpdates
from cora_jax.devices.placement import Placement
from cora_jax.settings import Settings

GB = 1e9
_CPU_CACHE_BYTES = 2e6


def choose_placement(
    plan: Plan, env: Env | HostEnv, replay: bool = False
) -> tuple[Placement, float]:
    """Where the members run, and the bytes that each device may use."""
    bridged = isinstance(env, HostEnv)
    if bridged and jax.process_count() > 1:
        raise UsageError(f"{plan.env} runs outside JAX, so it trains on one host only.")
    placement = Placement.over_devices(len(plan.members), 1 if bridged else plan.devices)
    asked = plan.memory_gb
    budget = asked * GB if asked else device_budget(placement)
    budget = 1024.0 * hosts.gather(int(budget // 1024)).min()
    sizes = estimated_bytes(env.spec, plan.settings, replay)
    if not bridged:
        placement = cache_friendly(placement, sizes[1])
    return fitted(placement, sizes, budget, can_group=not bridged), budget


def device_budget(placement: Placement) -> float:
    """Bytes for each device. Not from what is free just now, so that a resumed run fits alike."""
    local = placement.local_devices
    if stats := local[0].memory_stats():
        return 0.9 * stats["bytes_limit"]
    return 0.75 * host_memory() / len(local)


def host_memory() -> int:
    """The machine's memory, or less where a container or a Slurm job is limited."""
    limits = [psutil.virtual_memory().total]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for level in (group, *group.parents):
                for file in (level / "memory.max", "memory" / level / "memory.limit_in_bytes"):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(("/sys/fs/cgroup" / file).read_text()))
    return min(limits)


def estimated_bytes(spec: EnvSpec, settings: Settings, replay: bool = False) -> tuple[int, int]:
    """Lower bounds for one member, known without tracing: its state, and an update's scratch."""
    agents, width = spec.num_agents, settings.hidden_size
    seen = agents * (spec.obs_size + spec.action_size) + spec.state_size
    actors = 1 if settings.share_parameters else agents
    inputs = (
        0 if spec.entities and settings.entity_size else actors * spec.obs_size + spec.state_size
    )
    weights = width * (inputs + (actors + 1) * width)
    samples = settings.num_envs * settings.rollout_steps
    activations = 2 * agents * width * samples // settings.minibatches
    copies = 2 if settings.muon else 3  # The optimiser's moments are as large as the weights.
    state = copies * weights + settings.num_envs * agents * spec.obs_size
    state += replay * settings.buffer_size * (seen + agents * spec.action_size + spec.state_size)
    return 4 * state, 4 * (samples * seen + activations)


def compiled_bytes(program: CompiledUpdates) -> tuple[int, int]:
    """The same two figures, from XLA's analysis of the compiled loop."""
    placement, analysis = program.placement, program.wait().memory_analysis()
    state = analysis.argument_size_in_bytes // (placement.groups * placement.width)
    return state, analysis.temp_size_in_bytes // placement.width


def cache_friendly(placement: Placement, scratch: int) -> Placement:
    """A CPU is quicker with one member at a time, if one alone fills a core's cache."""
    if placement.devices[0].platform != "cpu" or scratch < _CPU_CACHE_BYTES:
        return placement
    return replace(placement, groups=placement.groups * placement.width)


def fitted(
    placement: Placement, sizes: tuple[int, int], budget: float, can_group: bool
) -> Placement:
    """The placement with as few groups as fit, given one member's state and scratch bytes."""
    state, scratch = sizes
    share = ceil_div(placement.members, len(placement.devices))
    room = budget - share * state
    if placement.width * scratch <= room:
        return placement
    if can_group and scratch <= room:
        return replace(placement, groups=ceil_div(share, int(room // scratch)))
    needed = share * state + scratch * (1 if can_group else share)
    lower = "seeds, the sweep's values or num_envs"
    if state + scratch > budget:
        lower = "num_envs, rollout_steps, hidden_size or any buffer_size, or raise minibatches"
    raise UsageError(
        f"This run needs at least {needed / GB:.3g} GB on a device, where it may use "
        f"{budget / GB:.3g} GB (memory_gb): lower {lower}."
    )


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
    return {"host": host / GB, "device": max(peaks, default=None)}

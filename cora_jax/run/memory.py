"""Fitting a run into memory: members go in groups if they must, or the run is refused."""

import contextlib
import sys
from dataclasses import replace
from pathlib import Path

import psutil

from cora_envs.errors import UsageError
from cora_envs.protocol import EnvSpec
from cora_jax.run.layout import Layout
from cora_jax.run.plan import ceil_div
from cora_jax.run.program import Program
from cora_jax.settings import Settings

GB = 1e9
_CPU_CACHE_BYTES = 2e6


def device_budget(layout: Layout) -> float:
    """Bytes for each device. Not from what is free just now, so that a resumed run fits alike."""
    local = layout.local_devices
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


def estimated_bytes(spec: EnvSpec, settings: Settings) -> tuple[int, int]:
    """Lower bounds for one member, known without tracing: its state, and an update's scratch."""
    agents, width = spec.num_agents, settings.hidden_size
    seen = agents * (spec.obs_size + spec.action_size) + spec.state_size
    actors = 1 if settings.share_parameters else agents
    weights = width * (actors * (spec.obs_size + width) + spec.state_size + width)
    samples = settings.num_envs * settings.rollout_steps
    activations = 2 * agents * width * samples // settings.minibatches
    state = 3 * weights + settings.num_envs * agents * spec.obs_size  # Adam triples the weights.
    return 4 * state, 4 * (samples * seen + activations)


def compiled_bytes(program: Program) -> tuple[int, int]:
    """The same two figures, from XLA's analysis of the compiled loop."""
    layout, analysis = program.layout, program.wait().memory_analysis()
    state = analysis.argument_size_in_bytes // (layout.groups * layout.width)
    return state, analysis.temp_size_in_bytes // layout.width


def cache_friendly(layout: Layout, scratch: int) -> Layout:
    """A CPU is quicker with one member at a time, if one alone fills a core's cache."""
    if layout.devices[0].platform != "cpu" or scratch < _CPU_CACHE_BYTES:
        return layout
    return replace(layout, groups=layout.groups * layout.width)


def fitted(layout: Layout, sizes: tuple[int, int], budget: float, can_group: bool) -> Layout:
    """The layout with as few groups as fit, given one member's state and scratch bytes."""
    state, scratch = sizes
    share = ceil_div(layout.members, len(layout.devices))
    room = budget - share * state
    if layout.width * scratch <= room:
        return layout
    if can_group and scratch <= room:
        return replace(layout, groups=ceil_div(share, int(room // scratch)))
    needed = share * state + scratch * (1 if can_group else share)
    lower = "seeds, the sweep's values or num_envs"
    if state + scratch > budget:
        lower = "num_envs, rollout_steps or hidden_size, or raise minibatches"
    raise UsageError(
        f"This run needs at least {needed / GB:.3g} GB on a device, where it may use "
        f"{budget / GB:.3g} GB (memory_gb): lower {lower}."
    )


def peak_memory_gb(layout: Layout) -> dict[str, float | None]:
    """The most that this process has held, on the host and on any one accelerator."""
    if sys.platform == "win32":
        host = psutil.Process().memory_info().peak_wset
    else:
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    stats = [device.memory_stats() for device in layout.local_devices]
    peaks = [each["peak_bytes_in_use"] / GB for each in stats if each]
    return {"host": host / GB, "device": max(peaks, default=None)}

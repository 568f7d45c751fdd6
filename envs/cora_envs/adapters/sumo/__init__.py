"""Traffic signals on RESCO's road networks in SUMO. The score is minus a signal's mean queue."""

from functools import partial

from cora_envs.adapters.sumo.signals import HOUR, START_TIMES, Signals
from cora_envs.protocol import HostEnv
from cora_envs.workers.config import WorkerConfig
from cora_envs.workers.task import BridgedTask

TASKS = tuple(START_TIMES)
_INSTALL = (
    "Install it with `make sumo` in a checkout, or with:\n"
    "  pip install sumo-rl==1.4.5 eclipse-sumo==1.28.0 libsumo==1.28.0 sumo-data==1.28.0"
)


def make(task: str, *, seconds: int = HOUR, timeout: float = 60.0) -> HostEnv:
    """`seconds` is the simulated length of an episode."""
    factory = partial(Signals, task, seconds)
    return BridgedTask(
        WorkerConfig(f"sumo/{task}", factory, _INSTALL, None, timeout, own_process=True)
    )

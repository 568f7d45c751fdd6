"""How to run a task's simulators in worker processes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from cora_envs.errors import warn
from cora_envs.options import require_positive
from cora_envs.workers.simulator import Simulator

_IMPORT_SECONDS = 60.0


@dataclass(frozen=True)
class WorkerConfig:
    name: str
    """The task's, for messages."""
    factory: Callable[..., Simulator]
    """It is pickled and called in a worker, with the number of copies if `batched`."""
    install: str
    """How to get the simulator, for the error that says it is missing."""
    workers: int | None
    """The most processes to use; None for one for each core."""
    timeout: float
    """Seconds after which one call to one simulator counts as hung."""
    batched: bool = False
    """Whether one simulator holds all the copies of a seed."""
    environment: Mapping[str, str] = field(default_factory=dict)
    """Variables to set in the workers."""
    own_process: bool = False
    """Whether each simulator needs a process of its own, whatever `workers` says."""
    takes_seed: bool = False
    """Whether the factory also takes `seed`, for what the simulator draws as it is built."""
    _said: set[str] = field(default_factory=set, compare=False)

    def __post_init__(self) -> None:
        require_positive(workers=self.workers, timeout=self.timeout)

    @property
    def start_timeout(self) -> float:
        return self.timeout + _IMPORT_SECONDS

    def builder(self, copies: int, seed: int) -> Callable[[], Simulator]:
        """What builds one simulator in a worker. `copies` is the number of a seed's copies."""
        build = partial(self.factory, copies) if self.batched else self.factory
        return partial(build, seed=seed) if self.takes_seed else build

    def stands_for(self) -> object:
        """How many workers there are, and how long they may take, changes no result."""
        return self.name, self.factory

    def say(self, notice: str) -> None:
        """Warn once, however many simulators have the same to say."""
        if notice not in self._said:
            self._said.add(notice)
            warn(f"{self.name}: {notice}")

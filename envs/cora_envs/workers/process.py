"""How to start a worker process, and the handle that notices when it raises, dies or hangs."""

import contextlib
import os
import select
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from multiprocessing import Pipe
from typing import Any

from cora_envs.errors import SimulatorError, UsageError, warn
from cora_envs.options import require_positive
from cora_envs.workers.simulator import Simulator
from cora_envs.workers.worker import Reply

_IMPORT_SECONDS = 60.0
_TICK_SECONDS = 0.25
_OUTPUT_BYTES = 3000
# There is a worker for each core already.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# Or the order of a set of agents' names would differ between workers, and between runs.
_SET_ORDER = {"PYTHONHASHSEED": "0"}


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


class WorkerProcess:
    """A fresh interpreter: `fork` is unsafe beside JAX, and `spawn` would import `__main__`.

    It leads a process group, so that whatever its simulators start is killed along with it.
    """

    def __init__(self, config: WorkerConfig) -> None:
        self._config = config
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        self._connection, theirs = Pipe()
        self._poller = select.poll()  # `Connection.poll` would build one at every step.
        self._poller.register(self._connection, select.POLLIN)
        path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        program = "from cora_envs.workers.worker import main; main()"
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-u", "-P", "-c", program, str(theirs.fileno())],
                stdin=subprocess.PIPE,  # Never written to: the worker ends when it closes.
                stdout=self._output,
                stderr=self._output,
                pass_fds=[theirs.fileno()],
                env={
                    **os.environ,
                    **_ONE_THREAD,
                    **_SET_ORDER,
                    **config.environment,
                    "PYTHONPATH": path,
                },
                start_new_session=True,
            )

    @property
    def pid(self) -> int:
        return self._process.pid

    def send(self, request: str, *arguments: object) -> None:
        """Ask for a method of `worker.Shard`."""
        try:
            self._connection.send((request, arguments))
        except ConnectionError:
            raise self._died() from None

    def receive(self, timeout: float) -> Any:
        """The answer to the last request. Raises ImportError if the simulator does not load."""
        reply = Reply.BUSY
        while reply is Reply.BUSY:
            self._wait(timeout)
            try:
                reply, value = self._connection.recv()
            except (EOFError, OSError):
                raise self._died() from None
            if reply is Reply.BUSY and value:
                self._config.say(value)
        if reply is Reply.DONE:
            return value
        if reply is Reply.MISSING:
            raise ImportError(value)
        if reply is Reply.REFUSED:
            raise UsageError(value)
        cause = value.strip().splitlines()[-1]
        raise self._error(f"raised an error: {cause}\n\n{value.rstrip()}")

    def kill(self) -> None:
        """End the worker and all that it started."""
        if self._connection.closed:
            return
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()
        self._connection.close()
        self._output.close()

    def _wait(self, timeout: float) -> None:
        # Ticks are counted, not read off the clock, so that a suspended job has not hung.
        waited = 0.0
        while not self._poller.poll(1000 * _TICK_SECONDS):
            waited += _TICK_SECONDS
            if self._process.poll() is not None:
                raise self._died()
            if waited >= timeout:
                self._process.send_signal(signal.SIGUSR1)  # It prints where it is stuck.
                time.sleep(_TICK_SECONDS)
                raise self._error(
                    f"hung: no answer in {timeout:g} s. If it is only slow, raise its `timeout`."
                )

    def _died(self) -> SimulatorError:
        try:
            code = self._process.wait(timeout=2)
        except subprocess.TimeoutExpired:
            return self._error("closed its connection.")
        cause = f"exit code {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}"
        return self._error(f"died ({cause}).")

    def _error(self, what: str) -> SimulatorError:
        file = self._output.fileno()
        start = max(0, os.fstat(file).st_size - _OUTPUT_BYTES)
        output = os.pread(file, _OUTPUT_BYTES, start).decode(errors="replace").strip()
        last_output = f"\n\nIts last output:\n{output}" if output else ""
        return SimulatorError(f"The simulator of {self._config.name} {what}{last_output}")

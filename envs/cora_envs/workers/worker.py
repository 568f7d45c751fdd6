"""The program of a worker process, which steps its share of the simulators. It never loads JAX."""

import faulthandler
import itertools
import os
import random
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from multiprocessing.connection import Connection
from typing import NamedTuple

import numpy as np

from cora_envs.errors import UsageError
from cora_envs.protocol import EnvSpec
from cora_envs.reading import Reading
from cora_envs.workers.simulator import Result, Simulator, View, record_dtype

_HEARTBEAT_SECONDS = 0.1


class Reply(Enum):
    DONE = auto()
    BUSY = auto()
    """It may carry a notice for the user."""
    RAISED = auto()
    REFUSED = auto()
    MISSING = auto()


class EpisodeSeeds(NamedTuple):
    """The seeds of one of the `simulators` that share a key.

    An odd stride visits all 2**31 seeds before it repeats one, which random draws would not.
    """

    offset: int
    stride: int
    position: int
    simulators: int

    def for_building(self) -> int:
        """A seed for the simulator's constructor: that of the episode before its first."""
        return (self.offset + (self.stride | 1) * (self.position - self.simulators)) % 2**31

    def stream(self) -> Iterator[int]:
        for episode in itertools.count(self.position, self.simulators):
            yield (self.offset + (self.stride | 1) * episode) % 2**31


class Shard:
    """The simulators of one process. Its public methods are the parent's requests."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._last_heartbeat = time.monotonic()
        self._simulators: list[Simulator] = []
        self._seeds: list[Iterator[int]] = []

    def build(
        self,
        builders: Sequence[Callable[[], Simulator]],
        probed: tuple[EnvSpec, Reading] | None = None,
        copies: int | None = None,
    ) -> None:
        """Make the simulators. Those that batch by themselves hold `copies` copies each.

        `probed` is what `probe` returned. Without it, the simulators can only be probed.
        """
        for i in self._each(range(len(builders))):
            self._simulators.append(builders[i]())
        self._pass_on_notices()
        if probed is None:
            return
        for simulator in self._simulators:
            simulator.spec, simulator.reading = probed
        spec = probed[0]
        self._shape = (len(builders),) if copies is None else (len(builders), copies)
        self._records = records = np.zeros(self._shape, record_dtype(spec))
        columns = {name: records[name] for name in records.dtype.names or ()}
        self._view_columns = [columns.get(name) for name in View._fields]
        self._result_columns = [columns.get(name) for name in Result._fields]
        self._action_type = np.float32 if spec.continuous else np.int32
        self._action_shape = (spec.num_agents, spec.action_size)[: 1 + spec.continuous]

    def probe(self) -> tuple[EnvSpec, Reading]:
        simulator = self._simulators[0]
        simulator.probe(self._heartbeat)
        self._pass_on_notices()
        return simulator.spec, simulator.reading

    def reset(self, seeds: Sequence[EpisodeSeeds]) -> bytes:
        self._seeds = [entry.stream() for entry in seeds]
        for i in self._each(range(len(self._simulators))):
            _write(self._view_columns, i, self._simulators[i].reset(next(self._seeds[i])))
        self._pass_on_notices()
        return self._records.tobytes()

    def step(self, raw_actions: bytes) -> bytes:
        actions = np.frombuffer(bytearray(raw_actions), self._action_type)
        actions = actions.reshape(self._shape + self._action_shape)
        records = self._records
        for i in self._each(range(len(self._simulators))):
            view, result = self._simulators[i].step(actions[i])
            _write(self._view_columns, i, view)
            _write(self._result_columns, i, result)

        records["reached_state"] = records["state"]
        records["reached_obs"] = records["agents"]
        records["truncated"] &= ~records["terminated"]
        ended = records["terminated"] | records["truncated"]
        for i in self._each(sorted(set(ended.nonzero()[0].tolist()))):
            _write(self._view_columns, i, self._simulators[i].next_episode(next(self._seeds[i])))
        self._pass_on_notices()
        return records.tobytes()

    def close(self) -> None:
        for simulator in self._simulators:
            simulator.close()

    def _pass_on_notices(self) -> None:
        for simulator in self._simulators:
            if simulator.notices:
                for notice in simulator.notices:
                    self._connection.send((Reply.BUSY, notice))
                simulator.notices = ()

    def _each(self, indices: Sequence[int]) -> Iterator[int]:
        """Report progress between simulators, so that the time-out holds for one call to one."""
        for index in indices:
            self._heartbeat()
            yield index

    def _heartbeat(self) -> None:
        if (now := time.monotonic()) - self._last_heartbeat > _HEARTBEAT_SECONDS:
            self._connection.send((Reply.BUSY, None))
            self._last_heartbeat = now


def _write(columns: Sequence[np.ndarray | None], index: int, values: View | Result) -> None:
    for column, value in zip(columns, values, strict=True):
        if column is not None:
            column[index] = value


def _die_with_parent() -> None:
    """Kill this process group when the parent's end of our standard input closes.

    A shell keeps the watch, because a thread could not while a hung simulator holds the GIL.
    """
    subprocess.Popen(["/bin/sh", "-c", "trap '' INT TERM; read _; kill -9 0"])
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)


def _serve(connection: Connection) -> None:
    shard = Shard(connection)
    request = None
    while request != "close":
        try:
            request, arguments = connection.recv()
            connection.send((Reply.DONE, getattr(shard, request)(*arguments)))
        except UsageError as error:
            connection.send((Reply.REFUSED, str(error)))
        except Exception as error:
            if isinstance(error, ImportError) and request == "build":
                connection.send((Reply.MISSING, str(error)))
            else:
                connection.send((Reply.RAISED, traceback.format_exc()))


def main() -> None:
    # Schedulers signal every process of a job, and the parent needs us until it has checkpointed.
    # Unlike SIG_IGN, a handler does not pass on to a game that the simulator starts.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    faulthandler.enable()
    faulthandler.register(signal.SIGUSR1, all_threads=False)
    # A generator that an environment makes without a seed must follow the episode's seed too.
    # NumPy has no setting for that, but takes such a seed through this name.
    np.random.bit_generator.randbits = random.getrandbits  # type: ignore[attr-defined]
    _die_with_parent()
    _serve(Connection(int(sys.argv.pop())))

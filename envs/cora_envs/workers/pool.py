"""The copies of a task for all seeds, stepped in lock-step by a bounded number of processes.

Gymnasium's `AsyncVectorEnv` and Stable-Baselines3's `SubprocVecEnv` start a process for each copy,
and they and SuperSuit's `ProcConcatVec` start theirs through `multiprocessing`, which either forks
beside JAX's threads or imports the user's `__main__`, and JAX with it. Nor do they end a game that
a hung worker has started. Hence this one.
"""

import contextlib
import itertools
import os
from collections.abc import Sequence

import numpy as np

from cora_envs.errors import SimulatorError
from cora_envs.protocol import EnvSpec
from cora_envs.reading import Reading
from cora_envs.workers.process import WorkerConfig, WorkerProcess
from cora_envs.workers.simulator import record_dtype
from cora_envs.workers.worker import EpisodeSeeds

_CLOSE_SECONDS = 3.0


def episode_seeds(key: np.ndarray, simulators: int) -> list[EpisodeSeeds]:
    """The seeds of the simulators of one run, from the words of its key."""
    offset, stride = np.random.SeedSequence(key.tolist()).generate_state(2).tolist()
    return [EpisodeSeeds(offset, stride, position, simulators) for position in range(simulators)]


class Pool:
    """Both `reset` and `step` give a [seed, env] array of `simulator.record_dtype`."""

    def __init__(
        self, config: WorkerConfig, spec: EnvSpec, reading: Reading, num_envs: int
    ) -> None:
        self._config = config
        self._num_envs = num_envs
        self._probed = spec, reading
        self._dtype = record_dtype(spec)
        self._simulators_per_seed = 1 if config.batched else num_envs
        self._num_seeds = 0
        self._workers: list[WorkerProcess] = []
        self._slices: list[slice] = []

    def reset(self, keys: np.ndarray) -> np.ndarray:
        """Restart everything from uint32 [seed, word] keys."""
        seeds = [entry for key in keys for entry in episode_seeds(key, self._simulators_per_seed)]
        if len(keys) != self._num_seeds:
            self.close()
            self._start(seeds)
        for worker, part in zip(self._workers, self._slices, strict=True):
            worker.send("reset", seeds[part])
        return self._gather()

    def step(self, actions: np.ndarray) -> np.ndarray:
        """Apply [seed, env, agent, ...] actions."""
        by_simulator = actions.reshape(self._num_seeds * self._simulators_per_seed, -1)
        for worker, part in zip(self._workers, self._slices, strict=True):
            worker.send("step", by_simulator[part].tobytes())
        return self._gather()

    def close(self) -> None:
        """Give the simulators a moment to clean up, then end the processes."""
        try:
            with contextlib.suppress(SimulatorError):
                for worker in self._workers:
                    worker.send("close")
                for worker in self._workers:
                    worker.receive(_CLOSE_SECONDS)
        finally:
            self.kill()

    def kill(self) -> None:
        for worker in self._workers:
            worker.kill()
        self._workers, self._num_seeds = [], 0

    def _start(self, seeds: list[EpisodeSeeds]) -> None:
        config, simulators = self._config, len(seeds)
        count = min(config.workers or usable_cores(), simulators)
        if config.own_process:
            count = simulators
        bounds = [simulators * i // count for i in range(count + 1)]
        self._slices = list(itertools.starmap(slice, itertools.pairwise(bounds)))
        builders = [config.builder(self._num_envs, entry.for_building()) for entry in seeds]
        copies = self._num_envs if config.batched else None
        for _ in range(count):
            self._workers.append(WorkerProcess(config))
        _give_each_a_core([worker.pid for worker in self._workers])
        for worker, part in zip(self._workers, self._slices, strict=True):
            worker.send("build", builders[part], self._probed, copies)
        for worker in self._workers:
            worker.receive(config.start_timeout)
        self._num_seeds = simulators // self._simulators_per_seed

    def _gather(self) -> np.ndarray:
        raw = b"".join([worker.receive(self._config.timeout) for worker in self._workers])
        return np.frombuffer(raw, self._dtype).reshape(self._num_seeds, self._num_envs)


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _give_each_a_core(pids: Sequence[int]) -> None:
    """Linux tends to wake processes that work in lock-step on one core, where they take turns.

    Fewer processes than cores are left alone, or two jobs would crowd onto the first few.
    """
    if hasattr(os, "sched_setaffinity") and len(pids) == usable_cores():
        for pid, core in zip(pids, os.sched_getaffinity(0), strict=True):
            with contextlib.suppress(OSError):
                os.sched_setaffinity(pid, {core})

"""Trainers compiled as `cora train` compiles them, and what one of their steps costs."""

import statistics
import time
from collections.abc import Sequence
from typing import Literal

from cora_envs import make
from cora_envs.batch import open_batch
from cora_jax import Config
from cora_jax.config.flags import assignments
from cora_jax.devices.compiled_updates import CompiledUpdates
from cora_jax.devices.memory import cache_friendly, estimated_bytes
from cora_jax.devices.placement import Placement
from cora_jax.ppo.trainer import Trainer
from cora_jax.run.planning import plan_run
from cora_jax.settings import SettingValue

Preset = Literal["paper", "gpu"] | None


def trainer_for(task: str, algo: str, preset: Preset = None, **changes: SettingValue) -> Trainer:
    """A trainer with the defaults of the task and the method, and these changed settings.

    Options may follow the task's name, as in "teams/fleet agents=256".
    """
    name, *options = task.split()
    env = make(name, **assignments("env_options", options))
    config = Config(env=name, algo=algo, preset=preset, settings=changes)
    settings = plan_run(config, env).plan.settings
    return Trainer(open_batch(env, settings.num_envs), algo, settings)


class Bench:
    """A trainer's compiled update, to be timed.

    It compiles in the background, so build and warm up all of a benchmark's before timing any.
    """

    def __init__(self, trainer: Trainer, seeds: int, placement: Placement | None = None) -> None:
        self.settings, self.seeds = trainer.settings, seeds
        scratch = estimated_bytes(trainer.envs.spec, self.settings)[1]
        placement = placement or cache_friendly(Placement.over_devices(seeds), scratch)
        self.program = CompiledUpdates(trainer, placement)

    def warm_up(self, updates: int = 1) -> None:
        """Initialises the seeds and runs some updates, which waits for the compiler."""
        state = self.program.init(range(self.seeds), [self.settings.hyper] * self.seeds)
        self._state = self.program.advance(state, updates)[0]

    def update_seconds(self) -> float:
        """Trains on for a second or more, and gives the wall-clock time of one update."""
        updates, start = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < 1:
            more = max(1, updates // 2)
            self._state = self.program.advance(self._state, more)[0]
            updates += more
        return elapsed / updates

    def megabytes(self) -> float:
        """The state and an update's peak scratch on all devices, by XLA's analysis."""
        analysis = self.program.wait().memory_analysis()
        assert analysis is not None
        each = analysis.argument_size_in_bytes + analysis.temp_size_in_bytes
        return each * len(self.program.placement.devices) / 1e6


def median_seconds(benches: Sequence[Bench], rounds: int = 5) -> list[float]:
    """The time of an update of each. They take turns, so that all meet the same machine."""
    for bench in benches:
        bench.warm_up()
    times = [[bench.update_seconds() for bench in benches] for _ in range(rounds)]
    return [statistics.median(taken) for taken in zip(*times, strict=True)]

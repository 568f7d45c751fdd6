"""Trainers compiled as `cora train` compiles them, and what one of their steps costs."""

from dataclasses import replace
from typing import Any

from cora_envs import make
from cora_envs.batch import open_batch
from cora_jax.ppo.trainer import Trainer
from cora_jax.run.defaults import default_settings
from cora_jax.run.layout import Layout
from cora_jax.run.program import Program
from experiments.benchmarks.timing import Time, timed


def trainer_for(task: str, algo: str, preset: str | None = None, **changes: Any) -> Trainer:
    settings = replace(default_settings(task, algo, preset), **changes)
    return Trainer(open_batch(make(task), settings.num_envs), algo, settings)


class Bench:
    """Compiles in the background. Build all of a benchmark's, and `wait` for all before timing."""

    def __init__(self, trainer: Trainer, seeds: int, devices: int | None = None) -> None:
        self.settings, self.seeds = trainer.settings, seeds
        self.program = Program(trainer, Layout.over_devices(seeds, devices))

    def wait(self) -> None:
        self.program.wait()

    def step_time(self, updates: int = 3, repeats: int = 3) -> Time:
        """For one environment step of one seed, over the first updates."""
        states = [self.program.init(range(self.seeds), [self.settings.hyper] * self.seeds)]
        _, time = timed(
            lambda: states.append(self.program.advance(states.pop(), updates)[0]), repeats=repeats
        )
        steps = updates * self.seeds * self.settings.num_envs * self.settings.rollout_steps
        return Time(time.wall / steps, time.cpu / steps)

    def megabytes(self) -> float:
        """The state and an update's peak scratch on all devices, by XLA's analysis."""
        analysis = self.program.wait().memory_analysis()
        each = analysis.argument_size_in_bytes + analysis.temp_size_in_bytes
        return each * len(self.program.layout.devices) / 1e6

"""Learning curves straight from the trainer, for studies of many short runs.

A whole run is one compiled scan, with no run folder and no evaluation. Runs that differ only in
their seed or in traced settings share the program.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.batch import open_batch
from cora_envs.protocol import Env, EnvBatch, HostEnv
from cora_jax.learning import Metrics
from cora_jax.ppo.trainer import Trainer
from cora_jax.report.frame import Curve
from cora_jax.run.process import read_clocks
from cora_jax.settings import TRACED, Hyper, Settings

SPANS = 20


class TrainingCurve(NamedTuple):
    returns: np.ndarray
    """[SPANS]: the sampled policy's mean episode return in each equal part of the run."""
    cpu_seconds: float
    """Of training, without compiling."""


class CurveRunner:
    """Trains one method on one task. Close it when done."""

    def __init__(self, env: Env | HostEnv, method: str, steps: int) -> None:
        self._env, self._method, self._steps = env, method, steps
        self._programs: dict[Settings, jax.stages.Compiled] = {}
        self._batches: list[EnvBatch] = []

    def run(self, settings: Settings, seed: int) -> TrainingCurve:
        static = replace(settings, **{name: getattr(Settings, name) for name in TRACED})
        if static not in self._programs:
            self._programs[static] = self._compile(static)
        bridged = isinstance(self._env, HostEnv)
        before = read_clocks(with_workers=bridged)[1]
        metrics = jax.device_get(self._programs[static](seed, settings.hyper))
        seconds = read_clocks(with_workers=bridged)[1] - before

        spans = [np.array_split(metrics[name], SPANS) for name in ("return_sum", "episodes")]
        means = [a.sum() / b.sum() if b.any() else np.nan for a, b in zip(*spans, strict=True)]
        ends = np.arange(1, SPANS + 1)
        return TrainingCurve(Curve(ends, np.array(means)).means(ends), seconds)

    def close(self) -> None:
        for batch in self._batches:
            batch.close()

    def _compile(self, settings: Settings) -> jax.stages.Compiled:
        self._batches.append(open_batch(self._env, settings.num_envs))
        trainer = Trainer(self._batches[-1], self._method, settings)
        updates = self._steps // (settings.num_envs * settings.rollout_steps)

        def train(seed: Array, hyper: Hyper) -> Metrics:
            state = trainer.init(jax.random.PRNGKey(seed), hyper, seed)
            metrics = jax.lax.scan(trainer.update, state, jnp.arange(updates) / updates)[1]
            return {name: metrics[name] for name in ("return_sum", "episodes")}

        return jax.jit(train).lower(0, settings.hyper).compile()

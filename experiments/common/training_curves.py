"""Learning curves straight from the trainer, for studies of many short runs.

A whole run is one compiled scan, with no run folder and no evaluation.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs import make
from cora_envs.batch import open_batch
from cora_envs.protocol import HostEnv
from cora_jax import Config
from cora_jax.config.flags import assignments
from cora_jax.learning import Metrics
from cora_jax.ppo.trainer import Trainer
from cora_jax.report.frame import Curve
from cora_jax.run.planning import plan_run
from cora_jax.run.process import read_clocks
from cora_jax.settings import Hyper, Values
from experiments.common.records import Record
from experiments.common.study import Study

SPANS = 20


def curves_record(study: Study, task: str, method: str, changes: Values) -> Record:
    """Each seed's training returns, and its CPU time without compiling."""
    name, *options = task.split()
    env_options = assignments("env_options", options)
    config = Config(env=name, algo=method, env_options=env_options, settings=changes)
    env = make(name, **env_options)
    plan, bridged = plan_run(config, env).plan, isinstance(env, HostEnv)
    seeds, steps = list(range(study.seed, study.seed + study.seeds)), study.steps or plan.steps
    updates, returns, seconds = steps // plan.update_steps, [], []
    with contextlib.closing(open_batch(env, plan.settings.num_envs)) as envs:
        trainer = Trainer(envs, method, plan.settings)

        def train(seed: Array, hyper: Hyper) -> Metrics:
            state = trainer.init(jax.random.PRNGKey(seed), hyper, seed)
            metrics = jax.lax.scan(trainer.update, state, jnp.arange(updates) / updates)[1]
            return {name: metrics[name] for name in ("return_sum", "episodes")}

        program = jax.jit(train).lower(0, plan.settings.hyper).compile()
        for seed in seeds:
            before = read_clocks(with_workers=bridged)[1]
            returns.append(_by_span(jax.device_get(program(seed, plan.settings.hyper))))
            seconds.append(round(read_clocks(with_workers=bridged)[1] - before, 2))
    return {
        "task": task,
        "method": method,
        "agents": env.spec.num_agents,
        "env_steps": steps,
        "seeds": seeds,
        "returns": np.round(returns, 4).tolist(),
        "cpu_seconds": seconds,
        "settings": vars(plan.settings),
    }


def _by_span(metrics: Metrics) -> np.ndarray:
    """[SPANS]: the sampled policy's mean episode return in each equal part of the run."""
    spans = [np.array_split(metrics[name], SPANS) for name in ("return_sum", "episodes")]
    means = [a.sum() / b.sum() if b.any() else np.nan for a, b in zip(*spans, strict=True)]
    ends = np.arange(1, SPANS + 1)
    return Curve(ends, np.array(means, float)).means(ends)

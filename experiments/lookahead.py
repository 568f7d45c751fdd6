"""What the simulator gains over MAPPO when it stands in for the critic, with MAPPO's settings.

The simulator steps that it spends on counterfactual actions are not counted.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs import make
from cora_envs.batch import open_batch
from cora_jax import Config
from cora_jax.config.resolve import resolve
from cora_jax.devices.hosts import start_jax
from cora_jax.ppo.trainer import Trainer
from cora_jax.report.statistics import difference_interval, mean_interval
from cora_jax.report.tables import Table, interval_text
from experiments.common.lookahead_trainer import LookaheadTrainer
from experiments.common.study import Study, run_script

TASKS = ("matrix", "differential", "differential/5_agents", "mpe/simple_spread", "smax/2s3z")
STEPS = {"mpe/simple_spread": 200_000, "smax/2s3z": 120_000}
DRAWS, CURVE_POINTS = 8, 10


def measure(trainer: Trainer, steps: int, seed: Array) -> Array:
    """Trains one seed, and returns two numbers as an array [2].

    They are the training curve's area, and the median share of the squared TD error that is due
    to the actions.
    """
    settings = trainer.settings
    updates = -(-steps // (CURVE_POINTS * settings.num_envs * settings.rollout_steps))
    start = trainer.init(jax.random.PRNGKey(seed), settings.hyper)
    log = jax.lax.scan(lambda x, _: trainer.update(x), start, length=CURVE_POINTS * updates)[1]
    score = "win_sum" if trainer.envs.spec.has_wins else "return_sum"
    total, episodes = (log[name].reshape(CURVE_POINTS, -1).sum(1) for name in (score, "episodes"))
    return jnp.stack([(total / episodes).mean(), jnp.nanmedian(log.get("action_share", jnp.nan))])


def results(study: Study, task: str, method: str) -> np.ndarray:
    """The results of `measure`, as [2, seed]. The study's folder caches them."""
    steps = study.steps or STEPS.get(task) or resolve(Config(env=task)).plan.steps

    def compute(seeds: np.ndarray) -> np.ndarray:
        settings = resolve(Config(env=task, algo="mappo")).plan.settings
        envs = open_batch(make(task), settings.num_envs)
        trainer = (
            LookaheadTrainer(envs, settings, DRAWS)
            if method == "lookahead"
            else Trainer(envs, method, settings)
        )
        run = jax.jit(partial(measure, trainer, steps))
        return np.stack([run(seed) for seed in seeds])

    return study.cached(f"{task}-{method}-{steps}", compute).T


def main() -> None:
    study = Study.from_flags("lookahead", __doc__, TASKS, ["lookahead"], seeds=8)
    start_jax()
    rows = []
    for task in study.tasks:
        baseline = results(study, task, "mappo")[0]
        for method in study.methods:
            areas, shares = results(study, task, method)
            figures = mean_interval(baseline), difference_interval(areas, baseline)
            rows.append([task, method, *map(interval_text, (*figures, mean_interval(shares)))])
    header = ["task", "method", "mappo area", "gain in area", "actions' share of the TD error"]
    Table(f"{study.seeds} seeds [95% interval]", header, rows).show()


if __name__ == "__main__":
    run_script(main)

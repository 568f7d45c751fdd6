"""Each method's policy gradient against the exact one in a matrix game, and CORA with the true Q.

Every method trains for a while and is then frozen. Its gradient with respect to the logits is
estimated from many fresh rollouts. Adam ignores a gradient's length, so bias is measured as an
angle, and noise relative to the mean.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cora_envs.batch import open_batch
from cora_envs.tasks.games.rules import MatrixGame
from cora_jax import Config
from cora_jax.config.resolve import resolve
from cora_jax.devices.hosts import start_jax
from cora_jax.learning.distributions import Categorical
from cora_jax.ppo.trainer import Trainer, TrainState
from cora_jax.report.statistics import mean_interval
from cora_jax.report.tables import Table, interval_text
from experiments.common.exact_q import expected_payoff, matrix_game, oracle
from experiments.common.study import Study, run_script

ORACLES = {"core of true Q": False, "own true advantage": True}
METHODS = ("mappo", "cora", "cora-paper", "cora-qc", *ORACLES)
FROZEN_AFTER, ROLLOUTS = 10, 200

States = tuple[TrainState, TrainState]
"""The state in training, and its copy that stops changing after `FROZEN_AFTER` updates."""


def gradients(
    trainer: Trainer, game: MatrixGame, state: TrainState, key: Array
) -> tuple[Array, Array]:
    """One rollout's estimate of the policy gradient, and the exact one: [step, agent, action]."""
    keys, steps = jax.random.split(key, 3), len(game.payoffs)
    rollout = trainer.collect(keys[0], state)[1]
    batch = trainer.update_and_estimate(keys[1], state, rollout)[1]
    credits = trainer.rule.assign(keys[2], state.credit, batch, state.hyper)[1]
    terms = (credits - credits.mean())[..., None] * batch.policy.deviations(batch.actions)
    estimate = terms.reshape(-1, steps, *terms.shape[1:]).mean((0, 2))

    def episode_return(logits: Array) -> Array:
        return jax.vmap(expected_payoff)(game.payoffs, jax.nn.softmax(logits)).sum()

    assert isinstance(batch.policy, Categorical)
    return estimate, jax.grad(episode_return)(batch.policy.logits[:steps, 0])


def measure(trainer: Trainer, game: MatrixGame, steps: int, seed: Array) -> Array:
    """Trains one seed, and returns four numbers as an array [4].

    They are the cosine between the mean estimate and the exact gradient, the estimates' variance
    over their squared mean, and the training curve's mean over the whole run and its last tenth.
    """
    settings = trainer.settings
    updates = steps // (settings.num_envs * settings.rollout_steps)
    start = trainer.init(jax.random.PRNGKey(seed), settings.hyper)

    def train(states: States, update: Array) -> tuple[States, Array]:
        state, metrics = trainer.update(states[0])
        frozen = jax.tree.map(lambda *x: jnp.where(update < FROZEN_AFTER, *x), state, states[1])
        return (state, frozen), metrics["return_sum"] / metrics["episodes"]

    (_, frozen), curve = jax.lax.scan(train, (start, start), jnp.arange(updates))
    keys = jax.random.split(frozen.key, ROLLOUTS)
    estimates, exact = jax.lax.map(lambda key: gradients(trainer, game, frozen, key), keys)
    mean, noise = estimates.mean(0), estimates.var(0, ddof=1).sum()
    signal = (mean**2).sum() - noise / ROLLOUTS  # The mean's own noise would look like bias.
    cosine = (mean * exact[0]).sum() / jnp.sqrt(signal * (exact[0] ** 2).sum())
    return jnp.stack([cosine, noise / signal, curve.mean(), curve[-updates // 10 :].mean()])


def measure_seeds(task: str, name: str, steps: int, seeds: np.ndarray) -> np.ndarray:
    """The results of `measure` for a method or an oracle, as [seed, 4]."""
    # MAPPO's settings for all, so that only the credits differ.
    game = matrix_game(task)
    settings = replace(resolve(Config(env=task, algo="mappo")).plan.settings, credit_epochs=0)
    algo = oracle(task, ORACLES[name]) if name in ORACLES else name
    trainer = Trainer(open_batch(game, settings.num_envs), algo, settings)
    return np.asarray(jax.jit(jax.vmap(partial(measure, trainer, game, steps)))(seeds))


def main() -> None:
    study = Study.from_flags("gradient_quality", __doc__, ["matrix"], METHODS, seeds=5)
    start_jax()
    for task in study.tasks:
        steps, rows = study.steps or 24_000, []
        for name in study.methods:
            found = study.cached(
                f"{task}-{name}-{steps}", partial(measure_seeds, task, name, steps)
            )
            rows.append([name, *(interval_text(mean_interval(x)) for x in found.T)])
        header = ["credit", "cosine", "noise / signal", "area", "last tenth"]
        Table(f"{task}, frozen after {FROZEN_AFTER} updates [95% interval]", header, rows).show()


if __name__ == "__main__":
    run_script(main)

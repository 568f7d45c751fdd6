"""Each family learns with its defaults, and does not with the actors' gradient flipped."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import pytest

from cora_envs import make
from cora_envs.batch import open_batch
from cora_jax.ppo.trainer import Trainer
from tests.defaults import default_settings
from tests.tiny import slow


@pytest.mark.parametrize(
    ("task", "algo", "steps", "threshold"),
    [
        ("matrix", "cora", 24_000, 80),
        slow("differential", "cora-paper", 1_600, 9),
        slow("mpe/simple_spread", "happo", 25_000, -26),
        slow("smax/3m", "cora", 20_000, 0.5),
        slow("mabrax/hopper_3x1", "mappo", 8_000, 120),
    ],
)
def test_the_return_passes_a_threshold_only_with_the_right_sign(task, algo, steps, threshold):
    env = make(task)
    settings = replace(default_settings(task, algo, spec=env.spec), hidden_size=32)
    trainer = Trainer(open_batch(env, settings.num_envs), algo, settings)
    updates = steps // (settings.num_envs * settings.rollout_steps)

    @jax.jit
    def late_return(actor_lr):
        state = trainer.init(jax.random.PRNGKey(0), settings.hyper._replace(actor_lr=actor_lr))
        metrics = jax.lax.scan(lambda state, _: trainer.update(state), state, length=updates)[1]
        late = jax.tree.map(lambda x: x[-updates // 4 :].sum(), metrics)
        return late["return_sum"] / jnp.maximum(late["episodes"], 1)

    right, flipped = (float(late_return(sign * settings.actor_lr)) for sign in (1, -1))
    assert right > threshold and not flipped > threshold

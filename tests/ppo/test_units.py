"""No choice of units for observations or rewards makes a difference."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import EnvSpec, Observation, Outcome
from cora_envs.batch import open_batch
from cora_jax.ppo.trainer import Trainer
from tests.defaults import default_settings
from tests.tiny import slow

SIZES = {"num_envs": 16, "rollout_steps": 16, "hidden_size": 16, "mc_samples": 2}
SIZES |= {"buffer_size": 1024, "replay_steps": 4, "replay_batch": 64, "actor_lr": 0.01}


@dataclass
class Signs:
    """Two agents each name the sign of a number, five times. Best 5, chance 2.5."""

    obs_unit: float
    reward_unit: float
    spec = EnvSpec((1, 1), (2, 2), state_size=2, max_steps=5)

    def reset(self, key):
        return jax.random.uniform(key, (2,), jnp.float32, -1, 1), jnp.int32(0)

    def step(self, key, state, actions):
        reward = self.reward_unit * (actions == (state[0] > 0)).mean(dtype=jnp.float32)
        no = jnp.array(False)
        return (self.reset(key)[0], state[1] + 1), Outcome(reward, state[1] == 4, no, no)

    def observe(self, state):
        x = self.obs_unit * state[0]
        return Observation(x[:, None], x, jnp.ones((2, 2), bool), jnp.ones(2, bool))


@pytest.mark.parametrize("algo", ["cora", slow("cora-paper"), slow("cora-replay")])
def test_a_users_task_is_learned_alike_in_any_units(algo):
    settings = default_settings("own:Signs", algo, None, SIZES)

    @jax.jit
    def curves(obs_unit, reward_unit):
        trainer = Trainer(open_batch(Signs(obs_unit, reward_unit), 16), algo, settings)
        state = trainer.init(jax.random.PRNGKey(0), settings.hyper)
        metrics = jax.lax.scan(trainer.update, state, jnp.linspace(0, 1, 40))[1]
        return metrics["return_sum"] / metrics["episodes"] / reward_unit, metrics["approx_kl"]

    # Powers of 2 round nothing, so the runs may not differ at all.
    usual = curves(1.0, 1.0)
    assert usual[1].mean() > 1e-4 and (usual[0][-5:].mean() > 4.5 or algo == "cora-replay")
    for units in ((2.0**-20, 2.0**20), (2.0**20, 2.0**-20)):
        np.testing.assert_allclose(curves(*units), usual, rtol=1e-6)

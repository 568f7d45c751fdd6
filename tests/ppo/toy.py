"""A tiny task with every awkward feature, whose true values are known."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from cora_envs.batch import open_batch
from cora_envs.protocol import EnvSpec, Observation, Outcome
from cora_jax.ppo.trainer import Trainer
from cora_jax.settings import Settings

ACTION_SIZES = (2, 3, 4)
FORBIDDEN_REWARD = -1e6
SMALL = {"num_envs": 4, "rollout_steps": 8, "hidden_size": 8, "epochs": 2, "mc_samples": 2}
SMALL |= {"buffer_size": 64, "replay_steps": 2, "replay_batch": 16}


@dataclass
class Relay:
    """Three unequal agents earn 1 a step. The last dies after two steps.

    Half of the episodes are won after 3 steps; the others time out after 5.
    """

    continuous: bool = False
    dead_obs: float = 0.0

    @property
    def spec(self):
        return EnvSpec((2, 3, 3), ACTION_SIZES, 2, 5, self.continuous, has_wins=True)

    def reset(self, key):
        return jnp.int32(0), jax.random.bernoulli(key)

    def observe(self, state):
        clock, short = state
        alive = jnp.array([True, True, clock < 2])
        agents = jnp.array([[clock, short, 0], [1, clock, short], [short, -1, clock]], jnp.float32)
        mask = jnp.arange(4) < jnp.array(ACTION_SIZES)[:, None]
        if not self.continuous:
            mask &= jnp.arange(4) != clock % 2
        agents = jnp.where(alive[:, None], agents, self.dead_obs)
        return Observation(agents, jnp.array([clock, short], jnp.float32), mask, alive)

    def step(self, key, state, actions):
        mask = self.observe(state).action_mask
        if self.continuous:
            allowed = (jnp.abs(actions) <= mask).all()
        else:
            allowed = mask[jnp.arange(3), actions].all()
        clock, short = state[0] + 1, state[1]
        won = short & (clock == 3)
        reward = jnp.where(allowed, 1.0, FORBIDDEN_REWARD).astype(jnp.float32)
        return (clock, short), Outcome(reward, won, clock == 5, won)


def start(env, algo, **changes):
    settings = Settings(**(SMALL | {"unit_free": False, "anneal": 0} | changes))
    trainer = Trainer(open_batch(env, settings.num_envs), algo, settings)
    return trainer, jax.jit(trainer.init)(jax.random.PRNGKey(0), settings.hyper)

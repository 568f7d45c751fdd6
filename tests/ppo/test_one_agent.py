"""A team of one forms no proper coalition."""

import jax
import numpy as np
import pytest

from cora_envs import make
from cora_jax.config.methods import METHODS
from tests.credit.ring import Ring
from tests.ppo.toy import start


@pytest.mark.slow
@pytest.mark.parametrize("algo", METHODS)
def test_every_method_trains_one_agent(algo):
    env = make(Ring(agents=1))
    trainer, state = start(env, algo, share_parameters=False, local_games=algo == "plain-effects")
    after, metrics = jax.jit(trainer.update)(state)
    assert all(np.isfinite(value) for value in metrics.values()), metrics
    moved = jax.tree.map(lambda a, b: abs(a - b).max(), state.policy.actors, after.policy.actors)
    assert 0 < max(jax.tree.leaves(moved)) < np.inf

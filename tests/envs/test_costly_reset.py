import jax
import numpy as np

from cora_envs import make
from cora_envs.batch import open_batch
from cora_envs.reading.random_play import random_rollout


def test_resetting_only_the_finished_copies_changes_nothing():
    def played(costly):
        env = make("dilemmas/beach", agents=4, steps=3)
        env.reset_is_costly = lambda: costly
        play = jax.vmap(lambda key: random_rollout(open_batch(env, 3), 7, key))
        return jax.jit(play)(jax.random.split(jax.random.PRNGKey(0), 2))

    in_turn = played(True)
    assert in_turn.outcome.terminated.sum() == 12
    jax.tree.map(np.testing.assert_array_equal, in_turn, played(False))

"""The built-in tasks at 10,000 agents."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import KDTree

from cora_envs import make
from cora_envs.neighbours import nearest

KEY, AGENTS = jax.random.PRNGKey(0), 10_000


@pytest.mark.parametrize("period", [None, 1.0])
@pytest.mark.parametrize("agents", [7, 600])
def test_the_nearest_agents_are_those_of_a_kd_tree(agents, period):
    positions = np.random.default_rng(0).random((agents, 2), np.float32)
    expected = KDTree(positions, boxsize=period).query(positions, 5)[1][:, 1:]
    np.testing.assert_array_equal(jax.jit(lambda x: nearest(x, 4, period))(positions), expected)


@pytest.mark.slow
@pytest.mark.parametrize("task", ["teams/fleet", "dilemmas/harvest"])
def test_a_step_needs_linear_memory_and_puts_no_two_agents_in_a_cell(task):
    env = make(task, agents=AGENTS)

    def play(key):
        start = env.reset(key)
        state = env.step(key, start, jax.random.randint(key, (AGENTS,), 0, 5))[0]
        return start, state, env.observe(state), env.neighbours(state)

    program = jax.jit(play).lower(KEY).compile()
    assert program.memory_analysis().temp_size_in_bytes < AGENTS**2 / 2
    start, state, _, neighbours = program(KEY)
    before, after = (x.floor.positions if "fleet" in task else x.cells for x in (start, state))
    assert len(np.unique(before, axis=0)) == len(np.unique(after, axis=0)) == AGENTS
    assert (before != after).mean() > 0.1 and (neighbours != jnp.arange(AGENTS)[:, None]).all()

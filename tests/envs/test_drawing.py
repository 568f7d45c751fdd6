import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import make


def moved(task, state):
    if task == "smax":
        battle = state.state
        return state._replace(state=battle._replace(unit_alive=jnp.arange(10) > 2))
    if task == "mpe":
        return state._replace(inner=state.inner.replace(p_pos=-state.inner.p_pos))
    pose = state.inner.pipeline_state
    bent = pose.replace(q=pose.q.at[-2].set(-1.0))
    return state._replace(inner=state.inner.replace(pipeline_state=bent))


@pytest.mark.parametrize("task", ["smax", "mpe", "mabrax"])
def test_a_frame_shows_its_state(task):
    env = make(task)
    state = jax.jit(env.reset)(jax.random.PRNGKey(0))
    first, same, other = env.draw(
        jax.tree.map(lambda *x: np.stack(x), state, state, moved(task, state))
    )
    assert first.dtype == np.uint8 and first.shape == (400, 400, 3)
    assert (first == same).all() and (first != other).any(-1).sum() > 200

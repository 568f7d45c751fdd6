import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import make
from cora_envs.tasks.mabrax import JOINTS

KEY = jax.random.PRNGKey(0)


@pytest.mark.parametrize("task", JOINTS)
def test_each_agent_observes_the_joints_that_it_drives(task, monkeypatch):
    env = make(f"mabrax/{task}")
    model, robot = env.robot.sys.mj_model, env.robot
    # Every angle and velocity gets a number of its own, and goes through Brax's own observation.
    shapes = jax.eval_shape(env.reset, KEY)
    state = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    q, qd = 1 + jnp.arange(model.nq) / 100, 2 + jnp.arange(model.nv) / 100
    obs = robot._get_obs(state.inner.pipeline_state.replace(q=q, qd=qd))
    seen = np.asarray(env.observe(state._replace(inner=state.inner.replace(obs=obs))).agents)

    torques = []
    monkeypatch.setattr(robot, "step", lambda inner, motors: torques.append(motors) or inner)
    agents = jnp.arange(env.spec.num_agents, dtype=jnp.float32)
    env.step(KEY, state, jnp.tile(agents[:, None], env.spec.action_size))
    for motor, agent in enumerate(np.asarray(torques[0], int)):
        joint = model.joint(model.actuator_trnid[motor, 0])
        assert joint.name in JOINTS[task][agent]
        assert q[joint.qposadr[0]] in seen[agent]
        assert (seen == qd[joint.dofadr[0]]).any(1).tolist() == (agents == agent).tolist()
    torso_speeds = qd[: model.nv - model.nu]
    assert all(np.isin(torso_speeds, row).all() for row in seen)
    assert np.isin(obs, seen).all()


@pytest.mark.parametrize("task", ["mabrax/hopper_3x1", "jaxmarl/hopper_3x1"])
def test_the_physics_asks_for_full_float32_products(task):
    env = make(task)
    actions = jnp.zeros((env.spec.num_agents, env.spec.action_size))
    program = jax.jit(lambda: env.step(KEY, env.reset(KEY), actions)).lower().as_text()
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import check_env, make
from cora_envs.checking import check_shapes
from cora_envs.errors import UsageError
from cora_envs.mabrax import JOINTS
from cora_envs.random_play import play_randomly
from cora_envs.registry import as_env, canonical_name, task_names

KEY = jax.random.PRNGKey(0)
PLAYED = [
    ("matrix/peaks_10", {}),
    ("differential/5_agents", {}),
    ("mpe/simple_spread", {"agents": 4}),
    ("mpe/simple_reference", {"continuous": True}),
    ("mpe/simple_speaker_listener", {}),
    ("mpe/simple_speaker_listener", {"continuous": True}),
    ("smax/2s_vs_1sc", {}),
    ("mabrax/hopper_3x1", {}),
]


@pytest.mark.parametrize(("name", "options"), PLAYED)
def test_our_tasks_pass_check_env(name, options):
    assert check_env(make(name, **options)) is None


@pytest.mark.parametrize("family", ["matrix", "differential", "mpe", "smax", "mabrax"])
def test_every_task_has_its_specs_shapes_and_leaves_no_file(family, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in task_names()[family]:
        assert check_shapes(make(name)) is None
    assert not list(tmp_path.iterdir())


def test_names():
    assert canonical_name("SMAX") == "smax/2s3z"
    assert canonical_name("matrix") == "matrix"
    assert canonical_name("smac/MMM2") == "smac/MMM2"
    with pytest.raises(UsageError, match="Did you mean smax/8m"):
        canonical_name("smax/8mm")


@pytest.mark.parametrize(
    ("name", "options", "said"),
    [
        ("matrix", {"agents": "many"}, "agents must be a number"),
        ("matrix", {"agents": 12}, "actions\\^agents"),
        ("matrix/peaks_15", {"agents": 1}, "cannot hold 15 peaks"),
        ("differential", {"feilds": 3}, "Did you mean fields"),
        ("mpe/simple_reference", {"agents": 3}, "always has 2"),
        ("mabrax", {"backend": "positonal"}, "Did you mean positional"),
        ("no.such.module:make", {}, "Cannot import"),
        ("tests.ppo.toy:start", {}, "cannot be built from its options"),
    ],
)
def test_bad_options_are_named(name, options, said):
    with pytest.raises(UsageError, match=said):
        make(name, **options)


def test_a_factory_gets_its_options_in_the_types_that_it_declares():
    env = make("tests.ppo.toy:Relay", continuous="true", dead_obs="2")
    assert env.continuous is True and env.dead_obs == 2.0


@pytest.mark.parametrize("name", ["matrix", "matrix/peaks_5"])
def test_a_matrix_games_optimum_is_the_best_that_can_be_played(name):
    env = make(name, agents=3, actions=3, steps=4)
    joint = jnp.array(list(itertools.product(range(3), repeat=3)))
    step = jax.vmap(jax.vmap(env.step, (None, None, 0)), (None, 0, None))
    outcomes = step(KEY, jnp.arange(4), joint)[1]
    assert outcomes.reward.max(1).sum() == pytest.approx(env.spec.optimum)
    assert outcomes.terminated[:, 0].tolist() == [False, False, False, True]
    if name.endswith("5"):
        assert ((outcomes.reward > 0).sum(1) == 5).all() and env.spec.optimum == 80
    assert (make(name, agents=3, actions=3, steps=4, seed=1).payoffs != env.payoffs).any()


@pytest.mark.parametrize("seed", range(3))
def test_a_differential_games_optimum_is_the_top_of_a_fine_grid(seed):
    env, axis = make("differential", seed=seed), np.linspace(-1, 1, 501)
    actions = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2, 1)
    best = jax.jit(jax.vmap(env.step, (None, None, 0)))(KEY, 0, actions)[1].reward.max()
    assert best - 1e-4 <= env.spec.optimum <= best + 0.01


def test_mpe_pays_the_mean_reward_and_is_cut_short_after_26_steps():
    env = make("mpe/simple_spread")
    state, actions = env.reset(KEY), jnp.array([1, 2, 3])
    rewards = env.env.step_env(KEY, state.inner, dict(zip(env.env.agents, actions, strict=True)))[2]
    assert env.step(KEY, state, actions)[1].reward == pytest.approx(np.mean([*rewards.values()]))
    played = play_randomly(env, 2, 53)
    assert np.flatnonzero(played.outcome.truncated[:, 0]).tolist() == [25, 51]
    assert not played.outcome.terminated.any() and played.observation.alive.all()
    starts = played.observation.state[[25, 51]].reshape(4, -1)
    assert len(np.unique(starts, axis=0)) == 4
    assert (played.reached_state[25] != played.observation.state[25]).any()


def test_another_jaxmarl_environment_passes_check_env():
    make("mpe")
    import jaxmarl

    env = as_env(jaxmarl.make("overcooked", max_steps=20))
    assert env.spec.action_sizes == (6, 6)
    assert check_env(env) is None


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


@pytest.mark.parametrize("task", ["simple_spread", "simple_speaker_listener"])
def test_mpe_follows_jaxmarls_trajectory(task):
    ours = make(f"mpe/{task}")
    played = [play_randomly(env, 4, 30) for env in (ours, as_env(type(ours.env)()))]
    for found, expected in zip(*map(jax.tree.leaves, played), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)

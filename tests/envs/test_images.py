"""Images and grids from environments in JAX."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import EnvSpec, Observation, Outcome, check_env, make
from cora_envs.batch import open_batch
from cora_envs.reading import reading_of
from cora_envs.reading.random_play import play_randomly
from cora_envs.registry import build
from cora_envs.spaces.images import find_marker
from cora_jax.store.train_state import fill_tree
from experiments.benchmarks.gridworld import Gridworld

KEY, NO = jax.random.PRNGKey(0), jnp.array(False)
VIEWS = np.arange(200, 248, dtype=np.uint8).reshape(2, 3, 4, 2)


class Grid:
    def __init__(self, obs_size=(3, 4, 2), state_size=(3, 4), **declared):
        self.spec = EnvSpec((obs_size,) * 2, (2, 2), state_size, max_steps=5, **declared)

    def reset(self, key):
        return jnp.uint8(0)

    def step(self, key, state, actions):
        return state + 1, Outcome(actions.astype(jnp.float32), NO, NO, NO)

    def observe(self, state):
        everything = jnp.full((3, 4), 0.5, jnp.float32)
        return Observation(VIEWS + state, everything, jnp.ones((2, 2), bool), jnp.ones(2, bool))


@pytest.mark.parametrize(
    "env", [Grid(), Grid(24, 12), Grid(24, 12, obs_shape=(3, 4, 2), state_shape=(3, 4))]
)
def test_a_shape_is_declared_in_any_way_or_read_from_the_observation(env):
    spec = make(env).spec
    assert (spec.obs_sizes, spec.obs_shape, spec.obs_dtype) == ((24, 24), (3, 4, 2), "uint8")
    assert (spec.state_size, spec.state_shape, spec.state_dtype) == (12, (3, 4), "float32")


def test_a_batch_holds_images_flat_and_as_bytes():
    check_env(Grid())
    steps = play_randomly(make(make(Grid())), 1, 2)
    assert steps.reached_obs.dtype == np.uint8 and steps.reached_state.shape == (2, 1, 12)
    np.testing.assert_array_equal(steps.observation.agents[1, 0], VIEWS.reshape(2, 24) + 2)


def test_an_image_with_other_axes_than_declared_is_refused():
    with pytest.raises(ValueError, match=r"uint8\[2, 3, 4, 2\], not uint8\[2, 2, 3, 4\]"):
        make(Grid((2, 3, 4)))


@pytest.fixture(scope="module")
def overcooked():
    return make("jaxmarl/overcooked")


def test_overcooked_keeps_its_grid(overcooked):
    spec = overcooked.spec
    assert (spec.obs_shape, spec.state_shape) == ((4, 5, 26), (2, 4, 5, 26))
    views, state = jax.jit(overcooked.env.reset)(KEY)[0], jax.jit(overcooked.reset)(KEY)
    seen = overcooked.observe(state)
    np.testing.assert_array_equal(seen.agents[1].reshape(spec.obs_shape), views["agent_1"])
    batched = jax.eval_shape(open_batch(overcooked, 2).reset, KEY)[1]
    assert batched.agents.dtype == batched.state.dtype == spec.obs_dtype == "uint8"


def test_a_wrapper_that_copies_the_spec_may_give_other_sizes_and_types(overcooked):
    class Centred:
        spec = replace(overcooked.spec, obs_sizes=(519, 519))

        def __getattr__(self, name):
            return getattr(overcooked, name)

        def observe(self, state):
            obs = overcooked.observe(state)
            return obs._replace(agents=2.0 * obs.agents[:, 1:] - 1)

    env = make(Centred())
    assert (env.spec.obs_shape, env.spec.obs_dtype) == ((), "float32")
    assert jax.jit(open_batch(env, 1).reset)(KEY)[1].agents.min() == -1


def test_a_checkpoint_that_held_bytes_as_floats_is_restored_unless_that_would_round():
    shapes = {"obs": jax.ShapeDtypeStruct((1, 2), np.uint8)}
    restored = fill_tree("state", shapes, {"state.obs": np.float32([[0, 255]])}, 1)["obs"]
    assert restored.dtype == np.uint8 and restored.tolist() == [[0, 255]]
    with pytest.raises(ValueError, match="does not fit"):
        fill_tree("state", shapes, {"state.obs": np.float32([[0, 0.5]])}, 1)


def test_a_table_is_found_by_play_and_a_stored_reading_keeps_the_answer():
    class Vehicles(Grid):
        def observe(self, state):
            rows = jnp.broadcast_to(jnp.float32([1000, 1]) * state, (2, 3, 2))
            return super().observe(state)._replace(agents=rows, state=rows.ravel())

    env = make(Vehicles(6, 12))
    reading = reading_of(env)
    assert (env.spec.obs_is_table, env.spec.state_is_table) == (True, False)
    assert "is a table" in reading.summary() and "max_steps" not in reading.summary()
    assert not make(Grid()).spec.obs_is_table and make(env) is env
    as_image = replace(reading, obs_is_table=False)
    assert not build(Vehicles(6, 12), {}, reading=as_image).spec.obs_is_table


def test_the_channel_that_marks_the_agent_is_found_and_shown():
    env = make(Gridworld(6, is_marked=True))
    assert env.spec.obs_marker == 2 and "channel 2 marks" in reading_of(env).summary()
    assert make(Gridworld(6, is_marked=False)).spec.obs_marker is None
    assert make(Gridworld(6, is_marked=True), entities="none").spec.obs_marker is None


def test_a_goal_a_ball_or_a_centred_agent_is_no_marker():
    rng, shape = np.random.default_rng(0), (40, 4, 2)  # time, env, agent
    walk = rng.integers(-1, 2, (*shape, 2)).cumsum(0) % 9
    goal, ball, centre = walk[:1], walk[:, :, :1], np.full(2, 4)
    places = np.stack(np.broadcast_arrays(goal, ball, centre, walk), -2)
    planes = np.eye(81)[places @ (9, 1)]  # Channels first.
    alive = np.ones(shape, bool)
    assert find_marker((4, 9, 9), planes.reshape(*shape, -1), alive) == 3
    assert find_marker((3, 9, 9), planes[..., :3, :].reshape(*shape, -1), alive) is None

import numpy as np
import pytest

from cora_envs.adapters import mamujoco as bridge
from tests.envs.bridges.driving import (
    assert_float32,
    at,
    keys,
    play,
    random_actions,
    seed_stream,
)
from tests.extras import needs

OBS_SIZES = {
    ("Ant", "2x4"): (63, 63),
    ("Ant", "4x2"): (42,) * 4,
    ("HalfCheetah", "2x3"): (12, 12),
    ("HalfCheetah", "6x1"): (9, 9, 8, 9, 9, 8),
    ("Hopper", "3x1"): (8, 9, 8),
    ("Walker2d", "2x3"): (12, 12),
}


@pytest.fixture(autouse=True)
def installed():
    needs("gymnasium_robotics", "mamujoco")


def bare(robot, partition):
    from gymnasium_robotics import mamujoco_v1

    return mamujoco_v1.parallel_env(robot, partition)


def test_no_log_is_left_in_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bridge.make("halfcheetah_2x3")
    assert not list(tmp_path.iterdir())


def bare_step(env, actions):
    seen, *rest, _ = env.step(dict(zip(env.possible_agents, actions, strict=True)))
    return seen, *(values["agent_0"] for values in rest)


def assert_views(agents, seen):
    for row, own in zip(agents, seen.values(), strict=True):
        assert_float32(row, np.pad(own, (0, len(row) - len(own))))


@pytest.mark.parametrize(
    ("name", "robot", "length", "ending"),
    [
        ("hopper_3x1", ("Hopper", "3x1"), 80, "terminated"),
        ("halfcheetah_2x3", ("HalfCheetah", "2x3"), 1002, "truncated"),
    ],
)
def test_bridge_follows_the_bare_simulator(name, robot, length, ending):
    task = bridge.make(name, workers=1)
    actions = random_actions(task.spec, 1, length, 2)
    first, steps = at(play(task, keys(3), actions), 0)

    env, seeds = bare(*robot), seed_stream(keys(3)[0], 1, 2)
    assert_views(first.agents[1], env.reset(seed=next(seeds))[0])
    for t in range(length):
        seen, reward, terminated, truncated = bare_step(env, actions[0, t, 1])
        step = at(steps, t, 1)
        assert step.outcome[:3] == (np.float32(reward), terminated, truncated)
        assert_float32(step.reached_state, env.state())
        if terminated or truncated:
            seen, _ = env.reset(seed=next(seeds))
        assert_views(step.observation.agents, seen)
        assert_float32(step.observation.state, env.state())
    assert getattr(steps.outcome, ending)[:, 1].any()


@pytest.mark.parametrize("robot", OBS_SIZES, ids="_".join)
def test_every_robot_is_split_as_mamujoco_splits_it(robot):
    assert "_".join(robot).lower() in bridge.TASKS
    simulator, env = bridge.Robot(*robot), bare(*robot)
    assert (simulator.spec.obs_sizes, simulator.spec.max_steps) == (OBS_SIZES[robot], 1000)
    assert all((box.high == 1).all() for box in env.action_spaces.values())
    assert_views(simulator.reset(0).agents, env.reset(seed=0)[0])
    # Full torque, held, and on past any fall, reaches the speeds and forces that get clipped.
    fastest = 0
    for actions in np.sign(random_actions(simulator.spec, 20)).repeat(10, axis=0):
        view, result = simulator.step(actions)
        seen, *outcome = bare_step(env, actions)
        assert_views(view.agents, seen)
        assert list(result[:3]) == outcome
        fastest = max(fastest, np.abs(env.single_agent_env.unwrapped.data.qvel).max())
    assert fastest > 10


@pytest.mark.parametrize("robot", OBS_SIZES, ids="_".join)
def test_the_marked_contacts_are_what_changes_with_the_contact_forces_alone(robot):
    spec, env = bridge.Robot(*robot).spec, bare(*robot)
    env.reset(seed=0)
    before = env.state()
    env.single_agent_env.unwrapped.data.cfrc_ext[:] = 0.123
    changed = env.state() != before
    assert spec.state_contacts == tuple(np.flatnonzero(changed))
    seen = env.map_global_state_to_local_observations(changed).values()
    seen = [np.pad(own, (0, spec.obs_size - len(own))) for own in seen]
    assert spec.obs_contacts == tuple(np.flatnonzero(seen))
    assert len(spec.state_contacts) == (78 if robot[0] == "Ant" else 0)

import contextlib

import numpy as np
import pytest

from cora_envs.adapters import grf as bridge
from tests.envs.bridges.driving import (
    assert_float32,
    assert_same,
    at,
    keys,
    player,
    random_actions,
    seed_stream,
)
from tests.extras import needs

IDLE, RIGHT, SHOT = 0, 5, 12


@pytest.fixture(autouse=True)
def installed():
    needs("gfootball", "grf")


def bare_episode(seed):
    """A new game for each episode, so that nothing can carry over from the one before."""
    from gfootball.env import create_environment

    env = create_environment(
        "academy_3_vs_1_with_keeper",
        representation="simple115v2",
        rewards="scoring,checkpoints",
        number_of_left_players_agent_controls=3,
        other_config_options={"game_engine_random_seed": seed, "reverse_team_processing": False},
    )
    return env, env.reset()


def test_bridge_follows_the_bare_simulator_and_repeats():
    task = bridge.make("3_vs_1_with_keeper", workers=1)
    actions = random_actions(task.spec, 1, 70, 2)
    actions[:, ::5] = SHOT  # Keeps the episodes short.
    with contextlib.closing(task.open(2)) as batch:
        play = player(batch)
        played = play(keys(0), actions)
        assert_same(played, play(keys(0), actions))
    first, steps = at(played, 0)

    seeds = seed_stream(keys(0)[0], 1, 2)
    env, seen = bare_episode(next(seeds))
    assert_float32(first.agents[1], seen)
    for t, action in enumerate(actions[0, :, 1]):
        seen, rewards, done, info = env.step(action)
        step = at(steps, t, 1)
        assert step.outcome == (rewards.mean(), done, False, info["score_reward"] == 1)
        assert_float32(step.agent_rewards, rewards)
        assert_float32(step.reached_state[:115], seen[0])
        controlled = [view["active"] for view in env.unwrapped.observation()]
        assert step.reached_state[115:].reshape(2, 11).argmax(1).tolist() == controlled[1:]
        if done:
            env.close()
            env, seen = bare_episode(next(seeds))
        assert_float32(step.observation.agents, seen)
    assert steps.outcome.terminated[:, 1].any()


def finish(simulator, seed, action):
    simulator.reset(seed)
    states = []
    while True:
        view, result = simulator.step(np.full(simulator.spec.num_agents, action))
        states.append(view.state)
        if result.terminated or result.truncated:
            return np.array(states), result


def test_a_goal_is_a_win_and_the_clock_is_a_time_out():
    simulator = bridge.Football("academy_empty_goal_close", 2, checkpoints=False)
    _, goal = finish(simulator, 0, RIGHT)
    assert goal[:4] == (1, True, False, True)
    _, out_of_play = finish(simulator, 0, IDLE)
    assert out_of_play[:4] == (0, True, False, False)
    # Only the clock ends this level.
    simulator = bridge.Football("tests.corner_test", 2, checkpoints=False)
    states, time_out = finish(simulator, 0, IDLE)
    assert time_out[:4] == (0, False, True, False)
    assert len(states) == simulator.spec.max_steps


@pytest.mark.parametrize("level", ["counterattack_easy", "counterattack_hard"])
def test_the_counterattacks_vary_with_the_seed(level):
    simulator = bridge.Football(f"academy_{level}", 4, checkpoints=True)
    assert simulator.spec.action_sizes == (19,) * 4

    def opening(seed):
        simulator.reset(seed)
        return [simulator.step(np.full(4, RIGHT))[0].state for _ in range(15)]

    assert not np.array_equal(opening(1), opening(2))

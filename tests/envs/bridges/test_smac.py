"""StarCraft II is not at hand, so these tests run on the double in `doubles/`."""

import contextlib
from pathlib import Path

import numpy as np
import pytest

from cora_envs.adapters import smac as bridge
from cora_envs.errors import SimulatorError, UsageError
from tests.envs.bridges.driving import (
    assert_all_end,
    assert_same,
    at,
    is_running,
    keys,
    play,
    player,
)
from tests.envs.bridges.toys import recorded_pids

NO_OP, STOP, NORTH, ATTACK = 0, 1, 2, 6


@pytest.fixture(autouse=True)
def double(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parent / "doubles")
    monkeypatch.setenv("SC2PATH", str(tmp_path))


def script(*joint_actions):
    return np.array(joint_actions, np.int32)[None, :, None]


def battle(map_name, *joint_actions):
    _, steps = play(bridge.make(map_name), keys(0), script(*joint_actions))
    return at(steps, 0, slice(None), 0)


def test_a_win_a_defeat_and_a_time_out():
    win = [[NORTH, STOP, STOP], [NO_OP, ATTACK, ATTACK]]
    steps = battle("3m", *win, [NORTH] * 3, *[[STOP] * 3] * 5)
    assert steps.outcome.reward.tolist() == [0.5, 20] + [0.5] * 6
    assert np.flatnonzero(steps.outcome.won).tolist() == [1]
    assert np.flatnonzero(steps.outcome.terminated).tolist() == [1, 2]
    assert np.flatnonzero(steps.outcome.truncated).tolist() == [7]
    assert (steps.reached_state[7, 2], steps.observation.state[7, 2]) == (5, 0)
    assert steps.observation.alive[0].tolist() == [False, True, True]
    assert steps.observation.action_mask[0].sum(1).tolist() == [1, 6, 6]
    assert not steps.aborted.any()


def test_a_crash_is_cut_short_and_the_next_game_has_a_new_seed(tmp_path):
    steps = battle("crash_in_step", [STOP] * 3, [STOP] * 3, [ATTACK] * 3)
    assert steps.aborted.tolist() == steps.outcome.truncated.tolist() == [False, True, False]
    assert steps.outcome.terminated.tolist() == steps.outcome.won.tolist() == [False, False, True]
    assert_same(steps.reached_state[1], steps.observation.state[0])
    assert steps.observation.state[1, 0] != steps.observation.state[0, 0]
    assert_all_end(recorded_pids(tmp_path))


def test_a_crash_in_a_reset_costs_no_episode():
    steps = battle("crash_in_reset", [ATTACK] * 3, [ATTACK] * 3)
    assert steps.outcome.won.all()


def test_a_game_that_always_crashes_is_an_error():
    with pytest.raises(SimulatorError, match="crashed 5 times in a row"):
        battle("always_crash", *[[STOP] * 3] * 5)


def test_a_second_reset_repeats_the_run_in_one_game(tmp_path):
    with contextlib.closing(bridge.make("3m").open(1)) as batch:
        run, actions = player(batch), script([STOP] * 3, [STOP] * 3)
        assert_same(run(keys(0), actions), run(keys(0), actions))
        assert sum(map(is_running, recorded_pids(tmp_path))) == 1


def test_an_unavailable_action_gives_smacs_message_and_ends_the_game(tmp_path):
    with pytest.raises(SimulatorError, match="Agent 1 cannot perform action 0"):
        battle("3m", [STOP, NO_OP, STOP])
    assert_all_end(recorded_pids(tmp_path))


def test_bad_names_and_a_missing_game_are_refused(tmp_path, monkeypatch):
    with pytest.raises(UsageError, match="Did you mean 3m"):
        bridge.make("3M")
    with pytest.raises(UsageError, match="difficulty '11'"):
        bridge.make("3m", difficulty="11")
    monkeypatch.setenv("SC2PATH", str(tmp_path / "nowhere"))
    with pytest.raises(UsageError, match=r"StarCraft II was not found.*SC2PATH"):
        bridge.make("3m")

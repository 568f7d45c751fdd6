"""Each agent's reward, its neighbours and the team's wins, from PettingZoo and Gymnasium."""

import contextlib
import re

import jax
import numpy as np
import pytest

from cora_envs import make
from cora_envs.adapters import gym, pettingzoo
from cora_envs.batch import open_batch
from cora_envs.errors import UsageError
from cora_envs.reading.options import AdapterOptions
from cora_envs.reading.random_play import play_randomly
from cora_jax.cli import run_command
from tests.envs.bridges.parallel.probing import episode, probed, said
from tests.extras import needs

needs("pettingzoo", "pettingzoo")

from tests.envs.bridges.teams import Chain, Paid, Pair, Team, Turns  # noqa: E402


@pytest.mark.parametrize(
    ("wages", "options", "expected"),
    [
        ([{"a": 1, "b": 3}], {}, "mean"),
        ([{"a": 1, "b": 3}], {"team_reward": "sum"}, "sum"),
        ([{"a": 1, "b": 3}], {"agent_rewards": False}, None),
        ([{"a": 2, "b": 2}], {}, None),
        ([{"a": 2, "b": 2}], {"agent_rewards": True}, "mean"),
        ([{"a": 0, "b": 0}], {}, "mean"),
        ([{"a": 2, "b": 2}, {"b": 2}], {}, None),
        ([{"a": 2, "b": 2}] * 400 + [{"a": 2, "b": 1}], {}, "mean"),
    ],
    ids=["own", "summed", "hidden", "shared", "forced", "never paid", "shared until death", "late"],
)
def test_rewards_are_per_agent_unless_they_are_one_shared_number(wages, options, expected):
    assert probed(Paid(*wages), **options).spec.agent_rewards == expected


def test_an_absent_agent_earns_0_and_the_team_reward_is_the_mean_over_all():
    team = probed(Paid({"a": 1, "b": 3}, {"b": 5}, {"a": 4, "b": 2}))
    views, results = episode(team)
    assert [result.agent_rewards for result in results] == [[1, 3], [0, 5], [4, 2]]
    assert [result.reward for result in results] == [2, 2.5, 3]
    assert [view.alive for view in views[:3]] == [[True, True], [False, True], [True, True]]


def test_an_aec_agent_gets_all_that_a_cycle_pays_it():
    assert episode(probed(Turns(bonus=10)), [1, 2])[1][0].agent_rewards == [13, 3]


@pytest.mark.parametrize("habit", ["clears", "leaves stale", "never zeroes"])
def test_an_aec_agent_is_paid_once_however_the_environment_keeps_its_books(habit):
    class Rounds(Turns):
        def observe(self, agent):
            return 0

        def step(self, action):
            mover = self.agent_selection
            if habit != "never zeroes":
                self._cumulative_rewards[mover] = 0
            if mover == "b":
                self.cycles += 1
                self.rewards = {"a": self.cycles, "b": 1}
                self.terminations = dict.fromkeys("ab", self.cycles == 4)
                self._accumulate_rewards()
            if habit == "clears" or (habit == "never zeroes" and mover == "a"):
                self._clear_rewards()
            self.agent_selection = "b" if mover == "a" else "a"

    fresh = pettingzoo.simulator(Rounds, AdapterOptions())
    assert [x.agent_rewards for x in episode(fresh)[1]] == [[1, 1], [2, 1], [3, 1], [4, 1]]


def test_gymnasiums_list_of_rewards_is_per_agent_and_its_one_reward_is_not():
    team = probed(Pair, gym)
    assert team.spec.agent_rewards == "sum" and episode(team)[1][0].agent_rewards == [1, 2]
    assert "team_reward=mean" in said(probed(Pair(reward=(0, 0)), gym)) and not said(team)
    assert probed(Pair(reward=0.0), gym).spec.agent_rewards is None


@pytest.mark.parametrize(
    "listed", [{"a": ["b", "a", "b"]}, {0: [1]}, [[-1, 1], []], [["b"], [-1]], {"a": [1]}]
)
def test_neighbours_by_name_or_index(listed):
    env = Team()
    env.neighbours = lambda: listed
    team = probed(env)
    assert team.spec.neighbours == 1 and team.reset(0).neighbours.tolist() == [[1], [-1]]
    assert probed(env, neighbour_slots=0).spec.neighbours == 0
    assert probed(env, neighbour_slots=2).reset(0).neighbours.tolist() == [[1, -1], [-1, -1]]


def street(listed, names="abcd"):
    """Four agents, and what their method `neighbours` gives."""

    class Street(Team):
        def reset(self, seed=None, options=None):
            self.t, self.agents = 0, list(names)
            return self.seen(), {}

    env = Street()
    env.possible_agents, env.neighbours = list(names), lambda: listed
    return env


ADJACENT = np.eye(4, k=1, dtype=int) + np.eye(4, k=-1, dtype=int)


@pytest.mark.parametrize(
    ("listed", "names"),
    [
        (ADJACENT, "abcd"),
        ((ADJACENT + np.eye(4)).tolist(), "abcd"),
        (dict(zip("abcd", ADJACENT > 0, strict=True)), "abcd"),
        ([dict(zip("abcd", row, strict=True)) for row in ADJACENT], "abcd"),
        (ADJACENT, (1, 2, 3, 4)),
        ({1: [2], 2: [1, 3], 3: [2, 4], 4: [3]}, (1, 2, 3, 4)),
    ],
)
def test_a_matrix_and_numbered_names_are_read_as_what_they_are(listed, names):
    found = probed(street(listed, names)).reset(0).neighbours
    assert found.tolist() == [[1, -1], [0, 2], [1, 3], [2, -1]]


@pytest.mark.parametrize(
    ("listed", "names", "refusal"),
    [
        ([[2], [1, 3], [2, 4], [3]], "abcd", "names 4, which is no agent's name or index"),
        ([["b"], [0], [], []], "abcd", "mixes"),
        ([[True], [False], [], []], "abcd", "names True"),
        ([[2], [1], [], []], (1, 2, 3, 4), "names or their indices"),
        ({1: [0]}, (1, 2, 3, 4), "names 0"),
        ([1, 2, 3, 0], "abcd", "a list for each agent"),
    ],
)
def test_neighbours_with_no_reading_or_with_two_are_refused(listed, names, refusal):
    with pytest.raises(UsageError, match=refusal):
        probed(street(listed, names))


def test_neighbours_that_change_get_slots_to_spare():
    env = street(None)
    env.neighbours = lambda: {"a": ["b" if env.t % 2 else "c"]}
    assert probed(env).spec.neighbours == 2


def test_neighbours_that_cannot_be_used_are_named():
    env = Team()
    env.neighbours = lambda cell: [cell + 1]
    assert "`neighbours` is not used" in said(probed(env))
    env.neighbours = lambda: {"a": ["c"]}
    with pytest.raises(UsageError, match="names 'c'"):
        probed(env, neighbour_slots=1)
    listed = {}
    env.neighbours = lambda: listed
    team = probed(env)
    listed["a"] = ["b"]
    team.reset(0)
    assert "neighbour_slots" in said(team)


def test_rewards_neighbours_and_last_observations_cross_from_the_workers():
    steps = play_randomly(make(Chain, workers=1), 2, 4)
    assert steps.agent_rewards[:, 1].tolist() == [[1, 10], [2, 20], [3, 30], [1, 10]]
    assert steps.outcome.reward[:, 1].tolist() == [5.5, 11, 16.5, 5.5]
    assert steps.neighbours[:, 1, :, 0].tolist() == [[1, -1], [-1, 0], [1, -1], [1, -1]]
    assert steps.reached_obs[:, 1, 0, 0].tolist() == [1, 2, 3, 1]
    assert steps.observation.agents[:, 1, 0, 0].tolist() == [1, 2, 0, 1]


def test_cora_check_shows_each_agents_return_and_neighbours(capsys):
    source = ["--env", f"{Chain.__module__}:Chain", "--env-options", "workers=1"]
    assert run_command(["check", *source, "--episodes", "2"]) == 0
    shown = capsys.readouterr().out
    assert re.search(r"a +6\.0+ +b", shown) and re.search(r"b +60\.0+ +none", shown)
    assert "one for each agent; the team's is their mean" in shown


@pytest.mark.parametrize(
    ("infos", "options", "won"),
    [
        ({"a": {"battle_won": True}, "b": {"battle_won": False}}, {}, True),
        ({"a": {"won": 0}, "b": {"won": 0}}, {}, False),
        ({"battle_won": np.True_}, {}, True),
        ({"a": {"is_success": True}, "b": {"is_success": False}}, {}, False),
        ({"a": {"goal": 1}}, {"win_key": "goal"}, True),
    ],
)
def test_a_win_in_the_last_info_counts_once(infos, options, won):
    team = probed(Paid({"a": 1, "b": 1}, {"a": 1, "b": 1}, infos=infos), **options)
    assert team.spec.has_wins and [x.won for x in episode(team)[1]] == [False, won]


def test_a_win_that_the_trial_missed_is_announced():
    team = probed(env := Paid({"a": 1, "b": 1}))
    env.last_infos = {"a": {"battle_won": True}}
    assert not team.spec.has_wins and not episode(team)[1][0].won
    assert "win_key=battle_won" in said(team)
    assert "Is win_key right?" in said(probed(env, win_key="batle_won"))


@pytest.mark.parametrize("in_jax", [True, False])
def test_a_batch_tells_the_neighbours_before_the_step_that_reports_them(in_jax):
    from tests.envs.test_agent_rewards import KEY, Ring

    env = make(Ring()) if in_jax else make(Chain, workers=1)
    with contextlib.closing(open_batch(env, 1)) as envs:
        state, step, told = jax.jit(envs.reset)(KEY)[0], jax.jit(envs.step), []
        for _ in range(4):
            told.append(envs.neighbours(state).tolist())
            state, stepped = step(KEY, state, np.zeros((1, env.spec.num_agents), "i4"))
            assert stepped.neighbours.tolist() == told[-1]
    assert told[0] != told[1]

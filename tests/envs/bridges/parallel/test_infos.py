"""The numbers in the infos of PettingZoo and Gymnasium environments."""

import numpy as np

from cora_envs.adapters import gym
from tests.envs.bridges.parallel.probing import episode, probed, said
from tests.extras import needs

needs("pettingzoo", "pettingzoo")

from tests.envs.bridges.teams import Pair, Team, Turns  # noqa: E402

NAN = np.nan


class Reporting(Team):
    lucky = False

    def step(self, actions):
        *told, _ = super().step(actions)
        infos = {"a": {"clock": self.t}, "b": {"clock": self.t}}
        infos["b"] |= {"bump": 1} if self.t == 2 else {}
        infos["a"] |= {} if self.agents else {"score": 7}
        infos["a"] |= {"jackpot": 5} if self.lucky else {}
        return *told, infos


def metrics_of(team):
    table = np.stack([result.metrics for result in episode(team)[1]], 1)
    return dict(zip(team.spec.metrics, table.tolist(), strict=True))


def test_numbers_of_some_steps_and_of_the_last_are_passed_on():
    expected = {
        "bump": [[NAN, NAN], [NAN, 1], [NAN, NAN]],
        "clock": [[1, 1], [2, 2], [3, 3]],
        "score": [[NAN, NAN], [NAN, NAN], [7, NAN]],
    }
    np.testing.assert_equal(metrics_of(probed(Reporting)), expected)


def test_a_number_that_the_trial_missed_is_named_once_and_can_be_asked_for():
    env = Reporting()
    unaware, told = probed(env), probed(env, info_keys="jackpot, clock")
    env.lucky = True
    assert "jackpot" not in metrics_of(unaware) and said(unaware).count("info_keys=jackpot") == 1
    assert [row[0] for row in metrics_of(told)["jackpot"]] == [5] * 3 and not said(told)


def test_aec_and_gymnasium_infos_are_read():
    class Counting(Turns):
        def step(self, action):
            super().step(action)
            self.infos = {"a": {"cycles": self.cycles}, "b": {"cycles": -self.cycles}}

    class Fishing(Pair):
        def step(self, actions):
            return *super().step(actions)[:4], {"fish": [1, 2], "boats": 3}

    assert metrics_of(probed(Counting)) == {"cycles": [[1, -1], [2, -2]]}
    assert metrics_of(probed(Fishing, gym)) == {"boats": [[3, 3]], "fish": [[1, 2]]}

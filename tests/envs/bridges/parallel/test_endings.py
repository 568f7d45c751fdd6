"""The end of an agent or of an episode."""

import numpy as np
import pytest

from cora_envs.adapters import gym
from tests.envs.bridges.parallel.probing import episode, probed, said
from tests.extras import needs

needs("pettingzoo", "pettingzoo")

from tests.envs.bridges.teams import Pair, Scripted  # noqa: E402

YES, NO = {"a": True, "b": True}, {"a": False, "b": False}


def test_a_dead_agent_that_is_still_listed_obeys_its_mask():
    env = Scripted(({"a": True}, NO, "ab"), (YES, NO, ""), info={"action_mask": [0, 0, 1]})
    view = episode(probed(env), [2, 2])[0][1]
    assert view.alive == [False, True] and not view.agents[0].any()
    assert view.action_mask.tolist() == [[False, False, True]] * 2


def test_gymnasiums_masks_bind_the_dead_and_are_not_asked_for_after_the_end():
    class Falling(Pair):
        def step(self, actions):
            obs, rewards, over, truncated, info = super().step(actions)
            return obs, rewards, [over, True], truncated, info

        def get_avail_actions(self):
            assert self.t < 3, "the episode has ended"
            return [[1, 1], [1, self.t == 0]]

    views, _ = episode(probed(Falling(max_episode_steps=3), gym))
    assert [view.action_mask[1].sum() for view in views[:3]] == [2, 1, 1]


@pytest.mark.parametrize("is_time_out", [False, True])
def test_a_finished_environment_need_not_have_a_state(is_time_out):
    class Vanishing(Scripted):
        asked_after_the_end = False

        def state(self):
            self.asked_after_the_end |= not self.agents
            return np.concatenate([[self.t + 1] for _ in self.agents])

        def neighbours(self):
            return {self.agents[0]: self.agents[1:]}

    last = (NO, YES, "") if is_time_out else (YES, NO, "")
    team = probed(env := Vanishing((NO, NO, "ab"), last))
    assert [view.state[0] for view in episode(team)[0]] == [1, 2, 2]
    assert env.asked_after_the_end == ("bootstraps from" in said(team)) == is_time_out


@pytest.mark.parametrize("last_obs", [{}, {"a": None}, {"a": [], "b": []}])
def test_a_terminated_environment_need_not_have_observations(last_obs):
    class Dark(Scripted):
        def seen(self):
            return last_obs if self.t else super().seen()

    assert episode(probed(Dark((YES, NO, ""))))[1][0].terminated

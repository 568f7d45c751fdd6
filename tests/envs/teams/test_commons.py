import numpy as np
import pytest

from cora_envs import make
from experiments.common.scripted import scripted_commons, selfish_commons
from tests.envs.teams.playing import score, transitions

AGENTS, COLUMNS = 18, 4


def stocks_of(agent):
    """Above, below, left and right, as indices into the state's stocks."""
    return [((agent - COLUMNS) % AGENTS, 0), (agent, 0), ((agent - 1) % AGENTS, 1), (agent, 1)]


@pytest.mark.parametrize("continuous", [False, True])
def test_catches_growth_and_views_follow_the_rules(continuous):
    noises = []
    for step in transitions(make("teams/commons", agents=AGENTS, continuous=continuous), 12):
        stocks, rewards = step.before.stocks, np.zeros(AGENTS)
        left = stocks.astype(float)
        for agent, action in enumerate(step.actions):
            for side, stock in enumerate(stocks_of(agent)):
                boats = (action[side] + 1) / 4 if continuous else float(action == side)
                rewards[agent] += 0.45 * boats * stocks[stock]
                left[stock] -= 0.45 * boats * stocks[stock]
            around = [(agent + offset) % AGENTS for offset in (-COLUMNS, COLUMNS, -1, 1)]
            view = [4 * stocks[stock] - 2 for each in [agent, *around] for stock in stocks_of(each)]
            np.testing.assert_allclose(step.observation.agents[agent], view, atol=1e-6)
            assert list(step.neighbours[agent]) == around
        np.testing.assert_allclose(step.rewards, rewards, atol=1e-6)
        assert step.outcome.reward == pytest.approx(rewards.mean(), abs=1e-6)
        growing = (left > 0.05) & (step.after.stocks < 1)
        before, after = left[growing], step.after.stocks[growing]
        noises += list((after - before - 0.004) / (0.5 * before**2 * (1 - before)))
    assert -0.01 < min(noises) < 0.1 and 1.9 < max(noises) < 2.01
    assert np.mean(noises) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("continuous", [False, True])
def test_selfishness_hurts(continuous):
    env = make("teams/commons", agents=AGENTS, continuous=continuous)
    assert score(env, scripted_commons) > 2 * score(env, selfish_commons)

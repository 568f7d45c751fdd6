import numpy as np
import pytest

from cora_envs import make
from experiments.common.scripted import scripted_traffic
from tests.envs.teams.playing import score, transitions

AGENTS = 18
OFFSETS = (-4, 4, -1, 1)


def test_cars_move_spill_back_and_arrive_by_the_rules():
    def jammed(state):
        return state._replace(queues=5 * state.queues)

    played = transitions(make("teams/traffic", agents=AGENTS), 60, start=jammed)
    limits, new_cars = set(), []
    for step in played:
        queues = step.before.queues
        expected = queues.astype(float)
        for agent, side in enumerate(step.actions):
            ahead = (agent - OFFSETS[side]) % AGENTS
            bounds = {
                "queue": queues[agent, side],
                "room": max(12 - queues[ahead, side], 0),
                **({"flow": 5} if side == step.before.green[agent] else {"change": 2.5}),
            }
            limits.add(min(bounds, key=bounds.get))
            expected[agent, side] -= min(bounds.values())
            expected[ahead, side] += 0.8 * min(bounds.values())

            seen = [agent, *((agent + offset) % AGENTS for offset in OFFSETS)]
            view = [[*queues[each] / 4 - 1, *np.eye(4)[step.before.green[each]]] for each in seen]
            np.testing.assert_allclose(step.observation.agents[agent], np.ravel(view), atol=1e-6)
        new_cars.append(step.after.queues - expected)
        np.testing.assert_allclose(step.rewards, -step.after.queues.sum(1) / 20, rtol=1e-5)
        assert (step.after.green == step.actions).all()

    assert limits == {"queue", "room", "flow", "change"}
    np.testing.assert_allclose(new_cars, np.clip(np.round(new_cars), 0, 1), atol=1e-4)
    demand = played[0].before.demand
    assert np.mean(new_cars) == pytest.approx(demand.mean(), abs=0.015)
    assert np.corrcoef(np.mean(new_cars, 0).ravel(), demand.ravel())[0, 1] > 0.8


def test_the_scripted_signals_beat_random_ones():
    env = make("teams/traffic", agents=AGENTS)
    assert score(env, scripted_traffic) > 0.75 * score(env, None)

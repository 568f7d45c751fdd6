from collections import Counter

import numpy as np
import pytest

from cora_envs import make
from experiments.common.scripted import scripted_fleet, selfish_fleet
from tests.envs.teams.playing import score, transitions

MOVES = [(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)]
WINDOW = [(r, c) for r in range(-2, 3) for c in range(-2, 3) if 0 < abs(r) + abs(c) <= 2]


@pytest.mark.parametrize(("agents", "side"), [(5, 5), (30, 8)])
def test_robots_move_arrive_and_see_by_the_rules(agents, side):
    def shifted(cell, offset):
        return (cell[0] + offset[0]) % side, (cell[1] + offset[1]) % side

    def way(start, goal):
        return [
            min(range(-side, side), key=lambda d: ((d - x) % side, abs(d))) for x in goal - start
        ]

    events = Counter()
    for step in transitions(make("teams/fleet", agents=agents), 150):
        cells = [tuple(cell) for cell in step.before.floor.positions]
        assert len(set(cells)) == agents
        ways = [way(*pair) for pair in zip(np.array(cells), step.before.goals, strict=True)]
        wanted = [shifted(cell, MOVES[a]) for cell, a in zip(cells, step.actions, strict=True)]
        for agent, cell in enumerate(wanted):
            event = "taken" if cell in cells else "contested" if wanted.count(cell) > 1 else "moved"
            reached = cell if event == "moved" else cells[agent]
            arrived = reached == tuple(step.before.goals[agent])
            assert tuple(step.after.floor.positions[agent]) == reached
            assert step.rewards[agent] == arrived
            assert (step.after.goals[agent] != step.before.goals[agent]).any() == arrived
            events.update([event, *["arrived"] * arrived])

            window = [shifted(cells[agent], offset) for offset in WINDOW]
            near = [cells.index(each) if each in cells else -1 for each in window]
            assert list(step.neighbours[agent]) == near
            others = [[1, *np.sign(ways[each])] if each >= 0 else [0, 0, 0] for each in near]
            view = [*np.divide(ways[agent], 3), *np.sign(ways[agent]), *np.ravel(others)]
            np.testing.assert_allclose(step.observation.agents[agent], view, atol=1e-6)
    assert set(events) == {"taken", "contested", "moved", "arrived"}


def test_selfishness_hurts():
    env = make("teams/fleet", agents=64)
    assert score(env, scripted_fleet) > 2 * score(env, selfish_fleet)

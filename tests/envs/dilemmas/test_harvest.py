from collections import Counter

import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import make
from experiments.common.scripted import scripted_harvest, selfish_harvest
from tests.envs.teams.playing import score, transitions

# A cell is the complex number x + iy, with y up. Then a direction times i is the one to its left.
HEADINGS = [1j, 1, -1j, -1]
MOVES = [1j, -1j, 1, -1, 0, 0, 0, 0]
AROUND = [complex(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1) if x or y]


@pytest.fixture(scope="module")
def env():
    return make("dilemmas/harvest", view=2)


@pytest.fixture(scope="module")
def played(env):
    def crowded(state):
        rows, columns = np.divmod(np.arange(16), 4)
        return state._replace(cells=jnp.int32((rows + 5) * env.width + columns + 5))

    return transitions(env, 200, start=crowded)


def places(env, cells):
    return [complex(cell % env.width - 5, 5 - cell // env.width) for cell in cells]


def inside(place):
    return 0 <= place.real < 22 and 0 <= -place.imag < 22


def test_agents_move_turn_eat_and_fine_by_the_rules(env, played):
    events = Counter()
    for step in played:
        before, after = places(env, step.before.cells), places(env, step.after.cells)
        apples = set(places(env, np.flatnonzero(step.before.apples)))
        headings = [HEADINGS[each] for each in step.before.facing]
        wanted = [x + h * MOVES[a] for x, h, a in zip(before, headings, step.actions, strict=True)]
        rewards = [float(place in apples) for place in after]
        assert len(set(after)) == 16
        for agent, action in enumerate(step.actions):
            heading, free = headings[agent], inside(wanted[agent]) and wanted[agent] not in before
            assert after[agent] in ((before[agent], wanted[agent]) if free else (before[agent],))
            assert not free or wanted[agent] in after
            assert HEADINGS[step.after.facing[agent]] == heading * {5: -1j, 6: 1j}.get(action, 1)
            events.update(wall=not inside(wanted[agent]), ate=rewards[agent] == 1)
            events.update(lost=free and after[agent] != wanted[agent])
            if action == 7:
                rewards[agent] -= 1
                for start in (1, 1j, -1j):
                    ray = [after[agent] + heading * (start + each) for each in range(5)]
                    hit = [after.index(place) for place in ray if place in after]
                    events.update(shielded=len(hit) > 1)
                    for victim in hit[:1]:
                        rewards[victim] -= 50
        assert list(step.rewards) == rewards
    assert all(events[each] for each in ("wall", "ate", "lost", "shielded"))


def test_an_agent_sees_its_surroundings_as_it_faces(env, played):
    window = [complex(ahead, left) for ahead in range(2, -3, -1) for left in range(2, -3, -1)]
    window.remove(0)
    for step in played[::20]:
        agents = places(env, step.before.cells)
        apples = set(places(env, np.flatnonzero(step.before.apples)))
        for agent, place in enumerate(agents):
            seen = [place + HEADINGS[step.before.facing[agent]] * offset for offset in window]
            layers = [[x in apples, x in agents, not inside(x)] for x in seen]
            assert (step.observation.agents[agent] == np.transpose(layers).ravel()).all()
            distances = sorted(abs(other - place) for other in agents)[1:7]
            near = [abs(agents[each] - place) for each in step.neighbours[agent]]
            assert near == pytest.approx(distances)


def test_apples_regrow_by_the_number_around_them(env):
    trees, chances, grown = set(places(env, np.flatnonzero(env.orchard))), Counter(), Counter()
    for step in transitions(env, 600):
        agents = set(places(env, step.after.cells))
        left = set(places(env, np.flatnonzero(step.before.apples))) - agents
        after = set(places(env, np.flatnonzero(step.after.apples)))
        assert left <= after <= trees - agents
        for tree in trees - left - agents:
            around = min(sum(tree + offset in left for offset in AROUND), 3)
            chances[around] += 1
            grown[around] += tree in after
    for around, rate in enumerate([0, 0.005, 0.02, 0.05]):
        expected = rate * chances[around]
        assert chances[around] > 500 and abs(grown[around] - expected) <= 3 * expected**0.5


def test_selfishness_hurts(env):
    assert score(env, scripted_harvest) > 2 * score(env, selfish_harvest)

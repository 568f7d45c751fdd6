import math
from collections import Counter

import pytest

from cora_envs import check_env, make
from cora_envs.errors import UsageError
from cora_envs.tasks.dilemmas import TASKS
from experiments.common.scripted import (
    scripted_beach,
    scripted_braess,
    selfish_beach,
    selfish_braess,
)
from tests.envs.teams.playing import assert_frames_show_states, score, transitions


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS)
def test_it_passes_check_env(task):
    assert check_env(make(f"dilemmas/{task}")) is None


@pytest.mark.parametrize("task", TASKS)
def test_a_frame_shows_its_state(task):
    assert_frames_show_states(make(f"dilemmas/{task}"))


@pytest.mark.parametrize(
    ("task", "options", "said"),
    [
        ("braess", {"steps": 3}, "has no option steps. It has: agents"),
        ("beach", {"capacity": 0}, "capacity must lie between"),
    ],
)
def test_bad_options_are_named(task, options, said):
    with pytest.raises(UsageError, match=said):
        make(f"dilemmas/{task}", **options)


def test_the_beach_pays_the_worth_of_its_sections_at_the_end():
    env = make("dilemmas/beach", agents=20, sections=4, capacity=3, steps=3)
    for time, step in enumerate(transitions(env, 3)):
        before = list(step.before.sections)
        after = [min(max(x + a - 1, 0), 3) for x, a in zip(before, step.actions, strict=True)]
        assert list(step.after.sections) == after
        for section, view in zip(before, step.observation.agents, strict=True):
            where = [each == section for each in range(4)]
            expected = [*where, before.count(section) / 5 - 1, time / 3]
            assert list(view) == pytest.approx(list(map(float, expected)), abs=1e-6)

        last = time == 2
        worths = {section: last * x * math.exp(-x / 3) for section, x in Counter(after).items()}
        assert step.outcome.terminated == last
        assert step.outcome.reward == pytest.approx(sum(worths.values()), rel=1e-5)
        shares = [worths[section] / after.count(section) for section in after]
        assert list(step.rewards) == pytest.approx(shares, rel=1e-5)


def test_even_crowds_waste_the_beach():
    env = make("dilemmas/beach")
    assert score(env, scripted_beach) > 1.1 * score(env, selfish_beach)


def test_a_driver_pays_the_time_of_each_road_on_its_route():
    routes = [("12", "23", "34"), ("13", "34"), ("12", "24")]
    for step in transitions(make("dilemmas/braess", agents=7), 5):
        flows = Counter(road for action in step.actions for road in routes[action])
        times = {road: 10 * flows[road] / 7 for road in ("12", "34")} | {
            "13": 10,
            "24": 10,
            "23": 0,
        }
        expected = [-sum(times[road] for road in routes[action]) for action in step.actions]
        assert list(step.rewards) == pytest.approx(expected, rel=1e-5) and step.outcome.terminated


@pytest.mark.parametrize(("agents", "best"), [(100, -15), (3, -10 - 50 / 9)])
def test_the_shortcut_makes_everyone_slower(agents, best):
    env = make("dilemmas/braess", agents=agents)
    assert score(env, selfish_braess) == pytest.approx(-20)
    assert [score(env, scripted_braess), env.spec.optimum] == pytest.approx([best, best], rel=1e-5)

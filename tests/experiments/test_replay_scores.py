import json

import numpy as np
import pytest

from cora_envs import EnvSpec
from experiments.common import replay_report
from experiments.common.records import record_of, run_if_possible, write_record
from experiments.common.replay_report import OURS, ROBOTS, STEPS, at_equal_time, finals, overall_row
from experiments.common.study import Study
from experiments.replay_scores import CURVE_POINTS, changes, progress_of
from experiments.replay_times import time_in_turn
from tests.defaults import default_settings
from tests.experiments.published import stale_settings


def record(final=(0, 0), microseconds=100):
    """Its training return is the number of the tenth that the run is in."""
    return {
        "env_steps": 1_000,
        "acting": "greedy",
        "final": list(final),
        "sampled": [list(range(1, 11))] * 2,
        "cpu_microseconds_a_step": microseconds,
    }


def test_at_equal_time_the_slower_method_is_read_earlier():
    slow, quick = at_equal_time(record(microseconds=200), record(microseconds=100))
    assert slow == pytest.approx([5, 5]) and quick == pytest.approx([10, 10])


def test_the_overall_row_counts_clear_wins_and_losses_on_the_robots_alone():
    low, high, wide = np.array([0, 1, 2]), np.array([98, 99, 100]), np.array([0, 50, 100])
    scores = {ROBOTS[0]: (high, low), ROBOTS[1]: (1_000 * high, 1_000 * low)}
    scores |= {ROBOTS[2]: (low, high), ROBOTS[3]: (wide, wide), "vmas/navigation": (low, high)}
    results = {(t, STEPS): {OURS: record(a), "mappo": record(b)} for t, (a, b) in scores.items()}
    row = overall_row(results, "mappo", "final", finals)
    assert row[2] == "2 / 1 of 4" and row[3].startswith("+") and row[4].startswith("0.625")
    assert overall_row(results, "own-replay", "final", finals) is None


@pytest.mark.slow
def test_a_run_becomes_a_row(tmp_path):
    study, task = Study(tmp_path, [], [], 2, 0, 1_600), "differential agents=3"
    run = run_if_possible(study, task, "mappo", "run", episodes=2)
    kept = record_of(run) | progress_of(run)
    assert np.shape(kept["sampled"]) == (2, CURVE_POINTS)
    write_record(tmp_path / "mappo.json", kept)
    ((key, found),) = replay_report.load(tmp_path).items()
    row = replay_report.task_row(*key, found)
    assert row[:3] == [f"`{task}`", "2 × 1k", "not run"]
    assert row[3].startswith(f"{np.mean(kept['final']):.2f} ± ")
    assert kept["acting"] == run.summary["acting"]


def test_a_score_of_sampled_actions_is_marked():
    greedy = record((1, 2)) | {"seeds": [0, 1]}
    records = {OURS: greedy | {"acting": "sampled"}, "mappo": greedy}
    ours, theirs = replay_report.task_row(ROBOTS[0], STEPS, records)[2:4]
    assert ours == f"{theirs} (sampled)"


def test_only_times_that_were_taken_together_are_compared(tmp_path):
    for method, own_time in ((OURS, 900), ("mappo", 100)):
        config = {"env": ROBOTS[0], "env_options": {}, "steps": STEPS, "algo": method}
        kept = record((1, 2), own_time) | {"config": config, "seeds": [0, 1]}
        write_record(tmp_path / f"{method}.json", kept)
    times_folder = tmp_path / "times"
    untimed = replay_report.load(tmp_path, times_folder)
    assert overall_row(untimed, "mappo", "", at_equal_time) is None

    times_folder.mkdir()
    times = {"task": ROBOTS[0], "cpu_microseconds_a_step": {OURS: 30, "mappo": 20}}
    write_record(times_folder / "robot.json", times)
    ((key, found),) = replay_report.load(tmp_path, times_folder).items()
    assert replay_report.task_row(*key, found)[-1] == "1.5"


@pytest.mark.slow
def test_both_methods_are_timed():
    times = time_in_turn("differential", rounds=1)
    assert list(times) == [OURS, "mappo"] and min(times.values()) > 0


def test_the_page_shows_the_data_and_the_robots_have_todays_defaults():
    page, results = replay_report.PAGE.read_text("utf-8"), replay_report.load()
    assert results and replay_report.with_tables(page, results) == page
    robot = EnvSpec((8, 8), (3, 3), 16, max_steps=1_000, continuous=True)
    # A robot has no images, entities or rewards for each agent.
    unread = {"cnn", "boards", "tables", "entity_size", "critic_entities", "entity_queries"}
    unread |= {"local_games", "candidates", "tax"}
    for file in replay_report.DATA.glob("*.json"):
        kept = json.loads(file.read_text("utf-8"))
        config = kept["config"]
        if config["env"] in ROBOTS:
            defaults = vars(default_settings(config["env"], config["algo"], spec=robot))
            defaults |= changes(config["env"], config["algo"], config["steps"])
            assert set(stale_settings(config, defaults)) <= unread, file.name
        assert max(kept["seeds"]) < 100  # Those from 100 are for tuning.

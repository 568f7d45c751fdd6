import json

import numpy as np
import pytest

from experiments import team_defaults
from experiments.common.large_teams_report import PAGE, Task, page_text, read_tasks
from tests.experiments.published import assert_defaults, stale_settings

TASKS = read_tasks()


def test_the_page_shows_the_records():
    page = PAGE.read_text("utf-8")
    assert TASKS and page_text(page, TASKS) == page == team_defaults.with_table(page)


@pytest.mark.parametrize("task", TASKS, ids=lambda task: f"{task.name}-{task.agents}")
def test_the_methods_had_the_same_budget(task):
    compared = [task.records[method] for method in ("mappo", "team-sum", "ippo", "cora")]
    budgets = {(len(each["trials"]), each["env_steps"], *each["seeds"]) for each in compared}
    assert len(budgets) == 1


@pytest.mark.slow
def test_the_table_of_the_defaults_has_todays():
    records = [json.loads(path.read_text()) for path in team_defaults.DATA.glob("*.json")]
    assert records
    for record in records:
        task, *options = record["task"].split()
        options = dict(option.split("=") for option in options)
        assert_defaults(task, options, record["method"], record["settings"])


def test_a_setting_that_a_record_lacks_or_changes_is_stale():
    assert not stale_settings({"clip": 0.2}, {"clip": 0.2, "muon": False})
    assert stale_settings({"clip": 0.3}, {"clip": 0.2}) == ["clip"]
    assert stale_settings({}, {"muon": True}) == ["muon"]


def test_each_tuned_score_is_of_its_best_trial():
    tuned = [x for task in TASKS for x in task.records.values() if x["trials"]]
    assert tuned
    for record in tuned:
        best = max(trial["score"] or -np.inf for trial in record["trials"])
        assert record["chosen"] | {"score": best} in record["trials"]
        assert record["chosen"].items() <= record["settings"].items()


def test_mappos_score_counts_as_reached_only_once_it_is_held():
    def record(curve, seconds):
        return {"returns": [list(curve)], "cpu_seconds": [seconds]}

    baselines = {"mappo": record([1] * 10, 1), "team-sum": record([2] * 10, 2)}
    cora = record([0, 3, 1, 2, 3, 3, 3, 3, 3, 3], 6)
    np.testing.assert_allclose(Task(baselines | {"cora": cora}).shares_to_match_mappo(), (0.4, 1.2))
    assert Task(baselines | {"cora": record([1] * 10, 1)}).shares_to_match_mappo() is None

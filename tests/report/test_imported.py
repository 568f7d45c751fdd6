import json
import shutil

import numpy as np
import pytest

from cora_envs.errors import UsageError
from cora_jax.cli import run_command
from cora_jax.report.frame import Evaluations
from cora_jax.report.publish import compare
from tests.report.folders import write_benchmarl, write_mava, write_run


def finals(comparison):
    return {(x.task, x.method): (x.seeds, round(x.final.value, 6)) for x in comparison.rows}


def nested(run, name="seed_0", env="smax", task="3m"):
    return json.dumps({env: {task: {"qmix": {name: run}}}})


@pytest.fixture
def runs(tmp_path):
    write_run(tmp_path / "ours", "smax/3m", "mappo", [2, 4])
    write_mava(tmp_path / "mava/1", "Smax", "3m", "sable", 1, [1.0, 2.0], [20.0, 50.0])
    write_mava(tmp_path / "mava/2", "Smax", "3m", "sable", 2, [3.0, 1.0], [80.0, 70.0])
    return tmp_path


def test_mava_is_scored_by_its_last_evaluation_and_its_percent_become_shares(runs):
    ours, sable = compare(runs).rows
    assert (sable.task, sable.method, sable.env_steps) == ("smax/3m", "sable (Mava)", 200)
    assert (ours.final.value, sable.final.value) == pytest.approx((0.3, 0.6))
    assert sable.final_gain.value == pytest.approx(0.3)
    assert sable.area.value == pytest.approx(np.mean([(0.2 + 0.35) / 2, (0.8 + 0.75) / 2]))
    assert compare(runs, metric="episode_return").rows[1].final.value == 1.5
    assert compare(runs, baseline="sable").rows[0].final_gain.value == pytest.approx(-0.3)


def test_a_mava_method_that_hardly_wins_is_still_in_percent(tmp_path):
    write_mava(tmp_path, "Smax", "3m", "iql", 0, [0.0, 0.1], [0.0, 0.78])
    assert compare(tmp_path).rows[0].final.value == pytest.approx(0.0078)


def test_the_area_under_evaluations_is_exact_between_points():
    curve = Evaluations(np.array([10, 20, 30]), np.array([2, np.nan, 6]))
    assert curve.means(np.array([20, 30])) == pytest.approx([(20 + 30) / 20, 5])


def test_benchmarls_mappo_is_not_ours_and_its_best_episode_is_no_score(tmp_path):
    write_run(tmp_path / "ours", "vmas/give_way", "mappo", [1, 2])
    for seed in (0, 1):
        write_benchmarl(
            tmp_path / "b", "give_way", "mappo", seed, {10: [0, 90], 200: [4, 6 + seed]}
        )
    assert finals(compare(tmp_path)) == {
        ("vmas/give_way", "mappo"): (2, 1.5),
        ("vmas/give_way", "mappo (BenchMARL)"): (2, 5.25),
    }


def test_one_name_is_one_task_only_where_that_is_safe(tmp_path, capsys):
    options = {"shared_rew": False, "n_agents": 3}
    write_run(tmp_path / "a", "vmas/navigation", "cora", [1])
    write_run(tmp_path / "b", "vmas/navigation", "cora", [1], env_options=options)
    write_run(tmp_path / "c", "mabrax/ant_4x2", "cora", [1])
    write_run(tmp_path / "d", "jumanji/rware-tiny-2ag", "cora", [1])
    write_benchmarl(tmp_path, "navigation", "qmix", 0, {200: [1]})
    write_mava(tmp_path, "MaBrax", "ant_4x2", "mat", 0, [1.0, 2.0])
    write_mava(tmp_path, "RobotWarehouse", "tiny-2ag", "mat", 0, [1.0, 2.0])
    comparison = compare(tmp_path)
    assert {row.task for row in comparison.rows if row.method != "cora"} == {
        "vmas/navigation n_agents=3 shared_rew=false",
        "MaBrax/ant_4x2 (Mava)",
        "jumanji/rware-tiny-2ag",
    }
    assert len(comparison.metrics) == 5 and "other joints" in " ".join(repr(comparison).split())
    said = capsys.readouterr().err
    assert "Only imported methods ran on MaBrax/ant_4x2 (Mava)." in said
    assert "no results on vmas/navigation, mabrax/ant_4x2." in said
    flags = ["--same-task", "MaBrax/ant_4x2", "mabrax/ant_4x2", "--out", str(tmp_path / "t.md")]
    assert run_command(["compare", str(tmp_path), *flags]) == 0
    assert "is taken to be mabrax/ant_4x2" in (tmp_path / "t.md").read_text()
    for pair in ({"MaBrax/ant": "mabrax/ant_4x2"}, {"MaBrax/ant_4x2": "mabrax/ant"}):
        with pytest.raises(UsageError, match="Did you mean"):
            compare(tmp_path, same_task=pair)


def test_other_steps_and_metrics_are_named_in_what_leaves(runs, drawn):
    write_mava(runs / "more", "Smax", "3m", "mat", 0, [1.0, 2.0, 3.0, 4.0])
    comparison = compare(runs, runs / "out")
    page, table = (
        (runs / "out" / x).read_text() for x in ("comparison.md", "comparison_table.tex")
    )
    assert "no win rate for mat (Mava)" in page and "unequally long" in page
    assert r"smax/3m$^\dagger$" in table and r"1 $\times$ 400" in table
    assert all("last evaluation" in text and "rules changed" in text for text in (page, table))
    captions = {name: x.legends[0].get_title().get_text() for name, x in drawn.items()}
    assert "Mava: evaluations" in captions["comparison.png"]
    assert "No such data" in " ".join(captions["comparison_time.png"].split())
    assert list(json.loads((runs / "out/marl_eval.json").read_text())["smax"]["3m"]) == ["mappo"]
    by_wins = compare(runs, runs / "wins.tex", metric="win_rate")
    assert len(by_wins.rows) == len(comparison.rows) - 1
    assert "mat (Mava) on smax/3m (no win rate)" in (runs / "wins.tex").read_text()


def test_no_seed_counts_twice_and_none_that_stopped_early(runs):
    shutil.copytree(runs / "mava", runs / "copy")
    write_mava(runs / "a-crash", "Smax", "3m", "sable", 1, [9.0], [90.0])
    write_mava(runs / "rerun", "Smax", "3m", "sable", 2, [0.0, 0.0], [0.0, 0.0])
    write_mava(runs / "nan", "Smax", "3m", "sable", 3, [1.0, float("nan")], [0.0, 0.0])
    comparison = compare([runs, runs / "mava/1/metrics.json"])
    assert finals(comparison)["smax/3m", "sable (Mava)"] == (2, 0.6)
    reasons = ("ends at 100 steps", "repeats a seed", "Seed 3 of sable (Mava) on smax/3m went NaN")
    assert sum("is also in" in note for note in comparison.notes) == 2
    assert all(x in y for x, y in zip(reasons, comparison.omissions, strict=True))


def test_a_renumbered_copy_is_one_seed_but_two_that_never_score_are_two(tmp_path):
    for seed in (0, 1):
        write_mava(tmp_path / str(seed), "Matrax", "x", "copied", seed, [1.0, 2.0, 3.0])
        write_mava(tmp_path / str(seed), "Matrax", "x", "idle", seed, [0.0, 0.0, 0.0])
    assert [row.seeds for row in compare(tmp_path).rows] == [1, 2]


def test_our_own_export_is_never_counted_beside_its_runs(tmp_path):
    write_run(tmp_path / "a", "smax/3m", "cora", [2, 4])
    write_run(tmp_path / "b", "matrix", "mappo", [1, 5], env_options={"agents": 3})
    expected = finals(compare(tmp_path, tmp_path / "out"))
    export = tmp_path / "out/marl_eval.json"
    shutil.copy(export, tmp_path / "renamed.json")
    assert finals(compare(tmp_path)) == finals(compare([tmp_path, export])) == expected
    alone = {(task, f"{method} (exported)"): x for (task, method), x in expected.items()}
    assert finals(compare(export)) == alone
    (tmp_path / "renamed.json").unlink()
    assert not compare(tmp_path, tmp_path / "out").omissions
    shutil.rmtree(tmp_path / "a")
    assert len(compare(tmp_path).rows) == 1


def test_results_under_our_exports_name_are_read_and_not_overwritten(runs):
    theirs = (runs / "mava/1/metrics.json").rename(runs / "marl_eval.json")
    before = theirs.read_bytes()
    assert compare(runs, runs).rows[1].seeds == 2 and theirs.read_bytes() == before


def test_marl_evals_own_layout_with_shares_and_other_metrics(tmp_path):
    steps = {
        f"STEP_{i}": {"step_count": 100 * i, "return": [1, i], "win_rate": [0.4], "collisions": [i]}
        for i in (2, 1)
    }
    for name in "ab":
        (tmp_path / f"{name}.json").write_text(nested(steps, "run_1"))
        steps["STEP_2"]["win_rate"] = [0.6]
    (tmp_path / "unrelated.json").write_text('{"a": [1')
    assert finals(compare(tmp_path)) == {("smax/3m", "qmix (imported)"): (2, 0.5)}
    assert compare(tmp_path, metric="collisions").rows[0].final.value == 2


def test_a_step_that_a_kill_left_half_written_is_not_the_last(runs):
    data = json.loads((file := runs / "mava/1/metrics.json").read_text())
    data["Smax"]["3m"]["sable"]["seed_1"]["step_2"] = {"step_count": 300, "win_rate": [0]}
    file.write_text(json.dumps(data))
    assert finals(compare(runs))["smax/3m", "sable (Mava)"] == (2, 0.6)
    assert "only half written" in compare(runs).omissions[0]


STEP = {"step_count": 1, "return": [1]}


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "cut short"),
        (nested({"step_1": STEP})[:-9], "cut short"),
        (json.dumps([{"step_1": STEP}]), "top level should be a table of environments"),
        (json.dumps({"3m": {"qmix": {"seed_0": {"step_1": STEP}}}}), "should be a step"),
        (nested({"step_1": {"return": [1]}}), "seed_0 > step_1 > step_count should be a number"),
        (nested({"step_1": STEP | {"return": ["1"]}}), "step_1 > return should be a number"),
        (nested({"step_1": STEP | {"return": [[1], [2]]}}), "step_1 > return should be a number"),
        (nested({"step_1": STEP | {"return": [10**400]}}), "too large"),
        (nested({"step_1": STEP, "step_2": STEP}), "invalid or repeated"),
        (nested({"step_1": STEP | {"step_count": -1}}), "invalid or repeated"),
        (nested({"step_1": STEP | {"win_rate": [101]}}), "outside 0 to 100"),
        (nested({"step_1": STEP, "x": STEP}).replace('"x"', '"step_1"'), "'step_1' more than once"),
    ],
    ids=range(12),
)
def test_a_malformed_file_is_refused_if_named_and_listed_if_found(runs, text, reason):
    (file := runs / "metrics.json").write_text(text)
    with pytest.raises(UsageError, match=reason):
        compare([runs, file])
    (omission,) = compare(runs).omissions
    assert str(file) in omission and reason in omission


def test_a_run_that_was_never_evaluated_is_listed(runs):
    (runs / "new.json").write_text(nested({"absolute_metrics": {}}))
    assert "has no evaluation" in compare(runs).omissions[0]


def write_steps(path, method, name="seed_0", task="3m", **metrics):
    """`metrics` has each one's value at each step."""
    rows = [dict(zip(metrics, row, strict=True)) for row in zip(*metrics.values(), strict=True)]
    run = {f"step_{i}": {"step_count": 100 * i, **row} for i, row in enumerate(rows, 1)}
    path.write_text(json.dumps({"smax": {task: {method: {name: run}}}}))


def test_a_methods_percent_hold_in_all_of_its_files_and_tasks(tmp_path):
    write_steps(tmp_path / "a.json", "iql", win_rate=[10, 40])
    write_steps(tmp_path / "b.json", "iql", "seed_1", win_rate=[0, 0.8])
    write_steps(tmp_path / "c.json", "iql", task="8m", win_rate=[0, 1])
    write_steps(tmp_path / "d.json", "vdn", win_rate=[0, 0.8], mean_return=[1, 2])
    assert list(finals(compare(tmp_path)).values()) == [(2, 0.204), (1, 0.8), (1, 0.01)]
    assert "iql (imported) are read as percent" in " ".join(repr(compare(tmp_path)).split())
    with pytest.raises(UsageError, match="are no shares"):
        compare(tmp_path, win_rates={"iql": "shares"})


@pytest.mark.parametrize("like_mava", [False, True])
def test_win_rates_that_may_be_shares_or_percent_are_refused(tmp_path, like_mava):
    more = {"mean_episode_return": [1]} if like_mava else {}
    write_steps(tmp_path / "a.json", "iql", win_rate=[0.8], **more)
    write_steps(tmp_path / "b.json", "qmix", win_rate=[90])
    with pytest.raises(UsageError, match="--win-rates iql shares"):
        compare(tmp_path)
    assert compare(tmp_path, win_rates={"iql": "shares"}).rows[0].final.value == 0.8
    flags = ["--win-rates", "iql", "percent", "--out", str(tmp_path / "t.md")]
    assert run_command(["compare", str(tmp_path), *flags]) == 0
    assert "| 0.008 |" in (tmp_path / "t.md").read_text()
    for wrong in ({"iql": "percents"}, {"igl": "percent"}):
        with pytest.raises(UsageError, match="Did you mean"):
            compare(tmp_path, win_rates=wrong)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_is_found_in_any_utf_and_with_half_an_emoji(tmp_path, encoding):
    text = nested({"step_1": STEP | {"loss": [None]}}).replace("qmix", "é\\ud83d")
    (tmp_path / "a.JSON").write_text(" " * 5_000 + text, encoding)
    comparison = compare(tmp_path, tmp_path / "t.md")
    assert finals(comparison) == {("smax/3m", "é\\ud83d (imported)"): (1, 1)}


def test_a_seed_that_was_killed_before_its_first_return_is_no_method_of_its_own(runs):
    write_steps(runs / "killed.json", "sable", "seed_3", win_rate=[0.7])
    comparison = compare(runs)
    assert [row.method for row in comparison.rows] == ["mappo", "sable (Mava)"]
    assert "seed_3 of sable" in comparison.omissions[0]


def test_a_users_metrics_neither_replace_the_return_nor_suggest_a_writer(tmp_path):
    for seed, score in enumerate((0, 4)):
        own = {"return": [score], "discounted_return": [score / 2], "x": [1], "env/x": [2]}
        write_steps(tmp_path / f"{seed}.json", "iql", f"seed_{seed}", **own)
    assert finals(compare(tmp_path)) == {("smax/3m", "iql (imported)"): (2, 2)}
    assert compare(tmp_path, metric="x").rows[0].final.value == 1
    assert compare(tmp_path, metric="env/env/x").rows[0].final.value == 2


def test_all_seeds_are_scored_by_the_same_one_of_several_returns(tmp_path):
    write_steps(tmp_path / "a.json", "iql", **{"return": [100], "mean_return": [1]})
    write_steps(tmp_path / "b.json", "iql", "seed_1", mean_return=[3])
    assert compare(tmp_path).rows[0].final.value == 2


def test_a_last_step_with_fewer_metrics_is_still_the_last(tmp_path):
    write_steps(tmp_path / "a.json", "iql", mean_return=[1, 5], loss=[3, []])
    assert compare(tmp_path).rows[0].final.value == 5


def test_another_programs_file_in_the_shape_of_our_export_is_not_ours(runs):
    run = {"step_1": {"step_count": 200, "return": [1]}, "absolute_metrics": {"return": [9]}}
    (theirs := runs / "marl_eval.json").write_text(nested(run, "run_0"))
    (runs / "comparison.md").touch()
    assert finals(compare(runs, runs))["smax/3m", "qmix (imported)"] == (1, 1)
    assert theirs.read_text() == nested(run, "run_0")

import json

import numpy as np
import pytest
from scipy import stats

from cora_envs.errors import UsageError
from cora_jax.cli import run_command
from cora_jax.config.request import Config
from cora_jax.report.frame import METHOD_KEYS, Curve
from cora_jax.report.marl_eval import marl_eval
from cora_jax.report.publish import compare
from cora_jax.report.statistics import Estimate
from cora_jax.report.tables import interval_text
from tests.report.folders import choose_sampled, write_run


@pytest.fixture
def study(tmp_path):
    write_run(tmp_path / "a", "matrix", "cora", [5, 6, None])
    write_run(tmp_path / "more/b", "matrix", "cora", [7, 8], seed=3)
    write_run(tmp_path / "c", "matrix", "mappo", [0, 1, 2, 4])
    write_run(tmp_path / "d", "smax/3m", "cora", [1, 2, 3, 4], clip=0.1)
    write_run(tmp_path / "e", "smax/3m", "mappo", [2, 3, 4, 5])
    return tmp_path


def test_only_a_win_rates_interval_is_cut_to_0_and_1(tmp_path):
    write_run(tmp_path / "a", "smax/3m", "cora", [1, 9])
    assert compare([tmp_path]).rows[0].final == pytest.approx((0.5, 0, 1))
    returns = compare([tmp_path], metric="episode_return").rows[0].final
    assert returns[1:] == pytest.approx(stats.t.interval(0.95, 1, 5, 4))


def test_seeds_are_pooled_and_nan_seeds_named(study, capsys):
    row = compare([study, study / "a"]).rows[0]
    assert (row.task, row.method, row.seeds, row.left_out) == ("matrix", "cora", 4, 1)
    assert (row.area.value, row.final.value) == (3.25, 6.5)
    welch = stats.ttest_ind([5, 6, 7, 8], [0, 1, 2, 4], equal_var=False).confidence_interval()
    np.testing.assert_allclose(row.final_gain, (4.75, *welch))
    assert "Seed 2 of cora on matrix went NaN" in capsys.readouterr().err


def test_tasks_are_aggregated_on_one_scale(study):
    write_run(study / "f", "differential", "cora", [1, 2])
    comparison = compare([study])
    assert comparison.shared_tasks == ["matrix", "smax/3m"]
    cora, mappo = comparison.overall
    assert cora.final_iqm.value == pytest.approx(np.mean([0.3, 0.4, 5 / 8, 6 / 8]))
    assert cora.final_improvement.value == pytest.approx((1 + 4.5 / 16) / 2)
    assert mappo.final_improvement is None


def test_different_runs_are_never_pooled_nor_a_seed_counted_twice(tmp_path, capsys):
    write_run(tmp_path / "a", "matrix", "cora", [2, 4])
    write_run(tmp_path / "b", "matrix", "cora", [4, 6], seed=1)
    write_run(tmp_path / "c", "matrix", "cora", [2], clip=0.3)
    write_run(tmp_path / "d", "matrix", "cora", [2], env_options={"agents": 3})
    write_run(tmp_path / "e", "matrix", "mappo", [2], steps=(100, 200, 400))
    write_run(tmp_path / "f", "matrix", "happo", [2])
    (tmp_path / "f/summary.json").rename(tmp_path / "f/run.json")
    assert [(r.task, r.method, r.seeds, r.area.value) for r in compare([tmp_path]).rows] == [
        ("matrix", "cora clip=0.2", 3, 2),
        ("matrix", "cora clip=0.3", 1, 1),
        ("matrix", "mappo", 1, 1),  # Over the 200 steps that all ran.
        ("matrix agents=3", "cora clip=0.2", 1, 1),
    ]
    warnings = capsys.readouterr().err
    assert all(x in warnings for x in ("seeds [1] more than once", "200 to 400", "not finished"))


def test_runs_with_different_networks_are_never_pooled(tmp_path):
    rest = {"id": "", "release": "0.3.0", "spec": {}}
    for seed, network in enumerate([None, "lab:Net", "<Net>", "<Net>"]):
        write_run(tmp_path / str(seed), "matrix", "cora", [seed], seed=seed, network=network)
        facts = {"format_version": 1, "identities": {"network": str(seed)} if seed > 1 else {}}
        (tmp_path / f"{seed}/run.json").write_text(json.dumps(facts | rest))
    assert [(row.seeds, row.final.value) for row in compare(tmp_path).rows] == [
        (1, seed) for seed in range(4)
    ]


def test_every_key_of_a_config_is_known_to_split_methods_or_not():
    """A new key must be put on one side, or its runs would be pooled in silence."""
    apart = {"env", "env_options", "label", "algo_options", "sweep", "preset"}
    neutral = {"seeds", "seed", "log_every", "eval_every", "eval_episodes", "eval_envs", "wandb"}
    neutral |= {"tensorboard", "checkpoint_seconds", "devices", "memory_gb"}
    assert set(Config().flat()) - set(METHOD_KEYS) == apart | neutral


def test_one_task_and_method_are_pooled_however_they_are_typed(tmp_path):
    for seed, options in enumerate([{}, {"agents": "4.0"}, {"agents": 3}, {"agents": "3e0"}]):
        typed = {"env_options": options, "init_from": ["runs/a", "./runs/a/"][seed % 2]}
        write_run(tmp_path / str(seed), "matrix", "cora", [seed], seed=seed, **typed)
    assert [(row.task, row.method, row.seeds) for row in compare(tmp_path).rows] == [
        ("matrix", "cora", 2),
        ("matrix agents=3", "cora", 2),
    ]


def test_labels_are_kept_and_never_hide_another_method(tmp_path):
    write_run(tmp_path / "a", "matrix", "cora", [1], clip=0.1)
    write_run(tmp_path / "b", "matrix", "cora", [2], clip=0.3)
    write_run(tmp_path / "c", "matrix", "mappo", [3], label="cora clip=0.1")
    write_run(tmp_path / "d", "matrix", "mappo", [4], label="none")
    rows = compare(tmp_path).rows
    finals = {row.method: row.final.value for row in rows}
    assert finals == {"cora clip=0.1": 1, "cora clip=0.3": 2, "cora clip=0.1'": 3, "none": 4}
    assert [row.final_gain.value for row in rows[1:]] == [1, 2, 3]


def test_an_interval_without_episodes_counts_as_the_next_with_some():
    curve = Curve(np.array([10, 20, 30, 35]), np.array([np.nan, 4, 1, np.nan]))
    assert curve.means(np.array([35])) == pytest.approx((20 * 4 + 15 * 1) / 35)
    assert curve.means(np.array([15, 25])) == pytest.approx([4, 2.5])


@pytest.mark.parametrize("change", [lambda s: s.replace(",", ";"), lambda s: s[: s.rindex("\n")]])
def test_a_changed_log_is_refused(study, change):
    (log := study / "c/metrics.csv").write_text(change(log.read_text()))
    with pytest.raises(UsageError, match=r"metrics\.csv"):
        compare([study])


def test_marl_eval_gets_equal_runs_and_steps(study):
    write_run(study / "f", "smax/3m", "happo", [8, 9], steps=(50, 100, 150, 200), label="a,b")
    task = marl_eval(compare([study]).seeds)["smax"]["3m"]
    assert {method: list(runs) for method, runs in task.items()} == {
        method: ["run_0", "run_1"] for method in ("cora", "mappo", "a;b")
    }
    assert task["a;b"]["run_0"] == {
        "step_1": {"step_count": 100, "return": [4], "win_rate": [pytest.approx(0.4)]},
        "step_2": {"step_count": 200, "return": [8], "win_rate": [pytest.approx(0.8)]},
        "absolute_metrics": {"return": [8], "win_rate": [0.8]},
    }


def test_marl_evals_pipeline_takes_methods_that_differ_between_tasks(study):
    from marl_eval.utils import data_processing_utils as pipeline
    from marl_eval.utils.diagnose_data_errors import DiagnoseData

    for name, task in enumerate(("8m", "2s3z")):
        for label, finals in (("A", [1, 2, 3, 4]), ("a", [5, 6, 7, 8])):
            write_run(study / f"{name}-{finals[0]}", f"smax/{task}", "happo", finals, label=label)
    compare(study, study)
    data = json.loads((study / "marl_eval.json").read_text())
    assert all(all(checks.values()) for checks in DiagnoseData(data).check_data().values())

    def wins(environment):
        processed = pipeline.data_process_pipeline(data, ["return"])
        found = pipeline.create_matrices_for_rliable(processed, environment, ["return"])[0]
        return {method: x[:, 0].tolist() for method, x in found["mean_win_rate"].items()}

    assert wins("smax") == {"a": [0.1, 0.2, 0.3, 0.4], "a'": [0.5, 0.6, 0.7, 0.8]}
    assert wins("smax_2") == {"cora": [0.1, 0.2, 0.3, 0.4], "mappo": [0.2, 0.3, 0.4, 0.5]}


def test_time_is_a_seeds_share_and_greedy_curves_come_where_runs_have_them(unbroken, study, drawn):
    compare(unbroken, study)
    total = json.loads((unbroken / "summary.json").read_text())["train_seconds"]
    seconds = drawn["comparison_time.png"].axes[0].lines[0].get_xdata()
    assert seconds[-1] == pytest.approx(total / 3, abs=1e-3)
    assert (study / "comparison_greedy.png").exists()
    compare(study / "a", study)
    assert not (study / "comparison_greedy.png").exists()


def test_the_command_writes_its_files_and_a_label_stays_text(study, capsys):
    label = r"_[/bold] $\frac$ | <b>"
    write_run(study / "f", "matrix", "happo", [1, 2], label=label)
    assert run_command(["compare", str(study), "--out", str(out := study / "out")]) == 0
    shown = capsys.readouterr().out
    low, high = stats.ttest_ind([5, 6, 7, 8], [0, 1, 2, 4], equal_var=False).confidence_interval()
    assert label in shown and f"+4.750 [{low:+.3f}, {high:+.3f}] ▲" in shown
    assert r"\_[/bold] \$\\frac\$ \| \<b\>" in (out / "comparison.md").read_text()
    latex = r"\_{[}/bold{]} \$\textbackslash{}frac\$ \textbar{} \textless{}b\textgreater{} & 2 &"
    assert latex in (out / "comparison.tex").read_text()
    assert (out / "comparison.png").read_bytes().startswith(b"\x89PNG")
    assert set(json.loads((out / "marl_eval.json").read_text())) == {"matrix", "smax"}


@pytest.fixture(scope="module")
def caveats(tmp_path_factory):
    """The files of a comparison with constant scores, unequal lengths and runs left out."""
    root = tmp_path_factory.mktemp("caveats")
    write_run(root / "a", "matrix", "mappo", [1, 1], steps=(800, 1_600))
    write_run(root / "b", "matrix", "cora", [3, 3], steps=(800, 1_600, 8_000))
    write_run(root / "c", "matrix", "coma", [None, None], steps=(800, 1_600))
    write_run(root / "d", "matrix", "happo", [2])
    (root / "d/summary.json").rename(root / "d/run.json")
    compare(root, root)
    return root


@pytest.mark.parametrize("name", ["comparison.md", "comparison.tex"])
def test_a_table_carries_what_the_terminal_warns_of(caveats, name):
    text = (caveats / name).read_text().replace(" & ", " | ")
    assert "mappo | 2 | 1,600 |" in text and "cora | 2 | 8,000 |" in text
    assert text.count("unequally long") == 2  # Under the task's table, and under the overall one.
    assert "Seed 1 of coma on matrix went NaN" in text and "has not finished" in text
    assert "| +1.000 | +2.000 " in text and "no variation between seeds" in text
    assert "+2.000 ▲" not in text and "[+2.000" not in text


def test_marl_evals_file_names_a_method_that_trained_longer(caveats):
    methods = json.loads((caveats / "marl_eval.json").read_text())["matrix"]["matrix"]
    assert list(methods) == ["mappo", "cora (trained longer)"]


def test_marl_evals_one_axis_for_unequal_tasks_is_announced(study, capsys):
    write_run(study / "f", "smax/8m", "cora", [1, 2], steps=(500, 1_000), clip=0.1)
    write_run(study / "g", "smax/8m", "mappo", [1, 2], steps=(500, 1_000))
    marl_eval(compare(study).seeds)
    assert "The tasks of smax are unequally long" in capsys.readouterr().err


def test_numbers_keep_their_leading_digits():
    assert interval_text(Estimate(12_345.6, 12_000, 12_691.2)) == "12346 [12000, 12691]"
    assert interval_text(Estimate(0.00012, np.nan, np.nan)) == "0.00012"


def test_each_run_counts_by_the_way_that_it_chose_unless_one_is_forced(tmp_path):
    write_run(tmp_path / "a", "matrix", "cora", [1, 3])
    write_run(tmp_path / "b", "matrix", "mappo", [4, 6])
    choose_sampled(tmp_path / "a", 10)

    def scores(**options):
        return [(x.acting, x.final.value) for x in compare(tmp_path, **options).rows]

    assert scores(out=tmp_path / "t.tex") == [("sampled", 12), ("greedy", 5)]
    table = (tmp_path / "t.tex").read_text()
    assert table.count("$^s$") == 1 and "$s$: scored by the sampled policy" in table
    assert scores(greedy=True) == [("greedy", 2), ("greedy", 5)]
    assert "has no sampled scores" in compare(tmp_path, greedy=False).omissions[0]
    for way in ("greedy", "sampled"):
        assert run_command(["compare", str(tmp_path), f"--{way}", f"--out={tmp_path}/t.tex"]) == 0
        assert f"of the {way} policy" in (tmp_path / "t.tex").read_text()


def test_runs_that_chose_are_pooled_but_a_forced_way_is_never_mixed_with_another(tmp_path):
    write_run(tmp_path / "a", "matrix", "cora", [1, 3])
    write_run(tmp_path / "b", "matrix", "cora", [5], seed=2, acting="greedy")
    assert [(x.method, x.seeds) for x in compare(tmp_path).rows] == [("cora", 3)]
    write_run(tmp_path / "c", "matrix", "cora", [1], seed=3)
    choose_sampled(tmp_path / "c", 10)
    assert [(x.method, x.acting, x.final.value) for x in compare(tmp_path).rows] == [
        ("cora acting=better", "2 greedy, 1 sampled", 5),
        ("cora acting=greedy", "greedy", 5),
    ]


def test_settings_that_differ_between_methods_are_named(tmp_path):
    write_run(tmp_path / "a", "matrix", "cora", [[1], [2]], entropy=0.05, sweep={"clip": [1, 2]})
    write_run(tmp_path / "b", "matrix", "mappo", [1])
    for name in ("t.md", "t.tex"):
        compare(tmp_path, tmp_path / name)
        assert "settings differ too, in entropy." in (tmp_path / name).read_text()


def test_an_environment_that_changed_under_its_name_is_not_one_task(tmp_path):
    for seed, (agents, release) in enumerate([(2, "0.2.0"), (2, "0.3.0"), (3, "0.3.0")]):
        write_run(tmp_path / str(seed), "lab:Env", "cora", [seed], seed=seed)
        facts = {"format_version": 1, "id": "", "release": release}
        facts["spec"] = {"obs_sizes": [1] * agents, "max_steps": 9}
        (tmp_path / f"{seed}/run.json").write_text(json.dumps(facts))
    comparison = compare(tmp_path)
    tasks = [(row.task, row.seeds) for row in comparison.rows]
    assert tasks == [("lab:Env 2-agent 9-step", 2), ("lab:Env 3-agent 9-step", 1)]
    (note,) = comparison.notes
    assert "2-agent 9-step ran under cora-jax 0.2.0, cora-jax 0.3.0" in note


def test_links_are_followed_and_what_cannot_be_read_is_listed(study):
    (chosen := study / "paper").mkdir()
    for name, target in {"a": "a", "again": "a", "loop": "paper", "up": ".", "gone": "x"}.items():
        (chosen / name).symlink_to(study / target)
    (study / "a/latest-run").symlink_to(study / "x")
    (study / "c").rename(chosen / "partial")
    (chosen / "partial/config.yaml").unlink()
    (chosen / "results.json.gz").touch()
    comparison = compare(chosen)
    assert [(row.method, row.seeds) for row in comparison.rows] == [("cora", 2)]
    reasons = ("link to nothing", "does not end in .json", "has no config.yaml", "went NaN")
    assert all(x in y for x, y in zip(reasons, comparison.omissions, strict=True))


def test_a_label_never_takes_the_place_of_another_method_in_marl_evals_file(tmp_path):
    write_run(tmp_path / "a", "matrix", "cora", [1], steps=(100, 900))
    write_run(tmp_path / "b", "matrix", "mappo", [2], label="cora (trained longer)")
    assert len(marl_eval(compare(tmp_path).seeds)["matrix"]["matrix"]) == 2

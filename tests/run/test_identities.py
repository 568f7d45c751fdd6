"""Tasks, methods, labels and sweep points stay themselves when they are stored."""

import json
import shutil

import pytest

from cora_envs.errors import UsageError
from cora_jax import Config, compare, resume, train
from cora_jax.config.file import config_text, read_config
from cora_jax.config.resolve import resolve
from cora_jax.credit import Method
from cora_jax.run.claim import default_path, identities_of, keep_identities
from cora_jax.store.folder import RunFolder
from examples.own_env import Rendezvous
from examples.own_rule import by_surprise, rule
from tests.tiny import UPDATE, tiny


def env(agents=2, note=1.0):
    made = Rendezvous(agents)
    made.note = note
    return made


def method(weight=1.0):
    return Method(
        "a closure",
        lambda spec, settings: weight and rule(spec, settings),
        options=by_surprise.options,
    )


def config(out, **changes):
    return tiny(out, **{"env": env(), "algo": method(), "steps": 5 * UPDATE} | changes)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return train(config(tmp_path_factory.mktemp("objects")), quiet=True)


def copy_with(source, target, **identities):
    """The same run, as if it had been given other objects."""
    facts = RunFolder(shutil.copytree(source, target)).facts
    stored = json.loads(facts.read_text())
    facts.write_text(json.dumps(stored | {"identities": stored["identities"] | identities}))
    return facts


@pytest.mark.slow
@pytest.mark.parametrize("other", [{"env": env(3)}, {"env": env(note=2)}, {"algo": method(2)}])
def test_only_equal_objects_resume_a_run(finished, other):
    assert train(config(finished.folder), resume=True) == finished
    assert resume(finished.folder, env=env(note=1), algo=method()) == finished
    with pytest.raises(UsageError, match=f"its {next(iter(other))} was an object with other"):
        train(config(finished.folder, **other), resume=True)
    with pytest.raises(UsageError, match="holds another run"):
        resume(finished.folder, **{"env": env(), "algo": method()} | other)


@pytest.mark.slow
def test_compare_keeps_different_objects_apart(finished, tmp_path):
    copy_with(finished.folder, tmp_path / "a", env="a" * 12, algo="c" * 12)
    assert [(x.task, x.method) for x in compare(tmp_path).rows] == [("<Rendezvous>", "<<lambda>>")]
    copy_with(finished.folder, tmp_path / "b", env="a" * 12, algo="d" * 12)
    copy_with(finished.folder, tmp_path / "c", env="b" * 12, algo="c" * 12)
    assert [(row.task, row.method) for row in compare(tmp_path).rows] == [
        ("<Rendezvous> 2-agent #aaaaaaaa", "<<lambda>> algo_object=#cccccccc"),
        ("<Rendezvous> 2-agent #aaaaaaaa", "<<lambda>> algo_object=#dddddddd"),
        ("<Rendezvous> 2-agent #bbbbbbbb", "<<lambda>> algo_object=#cccccccc"),
    ]


@pytest.mark.slow
def test_runs_without_digests_resume_and_are_told_apart_by_their_specs(finished, tmp_path):
    for name, max_steps in (("a", 20), ("b", 21)):
        facts = copy_with(finished.folder, tmp_path / name)
        stored = json.loads(facts.read_text())
        del stored["identities"]
        stored["spec"]["max_steps"] = max_steps
        facts.write_text(json.dumps(stored))
    assert len(compare(tmp_path).metrics) == 2
    assert train(config(tmp_path / "a"), resume=True).summary == finished.summary


@pytest.mark.slow
def test_a_digest_of_release_0_3_0_is_not_held_against_an_object(finished, tmp_path):
    copy_with(finished.folder, tmp_path / "earlier", env="a" * 12)
    assert train(config(tmp_path / "earlier"), resume=True).summary == finished.summary
    copy_with(finished.folder, tmp_path / "today", env="a" * 16)
    with pytest.raises(UsageError, match="other contents"):
        train(config(tmp_path / "today"), resume=True)


def test_what_a_run_does_to_an_object_does_not_change_it_but_what_the_user_does_does():
    def identity(given):
        config = Config(env=given)
        identities = identities_of(config)
        given.calls = getattr(given, "calls", 0) + 1
        keep_identities(config, identities)
        return identities["env"]

    given = env()
    first = identity(given)
    assert identity(given) == identity(given) == identity(env()) == first
    given.note = 2
    assert identity(given) != first


def test_each_object_in_a_slurm_job_finds_a_folder_of_its_own(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    plan = resolve(Config(env=env())).plan
    assert default_path("run", plan, "a") != default_path("run", plan, "b")


def test_a_run_is_resumed_under_another_spelling_of_its_options(short):
    same = tiny(short, steps=12 * UPDATE, env_options={"agents": "4.0"})
    assert train(same, resume=True).folder == short
    with pytest.raises(UsageError, match="env_options"):
        train(tiny(short, steps=12 * UPDATE, env_options={"agents": 3}), resume=True)


@pytest.mark.parametrize("label", [None, "none", "None", "null", "~", "1e3", "no", "a\xa0基\tb"])
def test_a_label_survives_its_config_file(label, tmp_path):
    (file := tmp_path / "config.yaml").write_text(config_text(Config(label=label)), "utf-8")
    assert Config.from_flat(read_config(file)).label == label


def test_close_sweep_points_have_different_names():
    plan = resolve(Config(sweep={"gamma": [0.9999991, 0.9999994]})).plan
    assert [x.name for x in plan.members] == ["seed 0 gamma=0.9999991", "seed 0 gamma=0.9999994"]

import copy
from dataclasses import replace

import pytest

from cora_envs import EnvSpec, make
from cora_envs.registry import task_names
from cora_jax import Config
from cora_jax.config.methods import METHODS
from cora_jax.config.resolve import resolve
from cora_jax.run.planning import plan_run
from cora_jax.settings import Settings
from tests.defaults import default_settings


@pytest.mark.parametrize("preset", [None, "paper", "gpu"])
def test_every_pair_has_settings_that_its_method_accepts(preset):
    for task in (name for names in task_names().values() for name in names):
        for algo, method in METHODS.items():
            assert not (method.sequential and default_settings(task, algo, preset).share_parameters)


@pytest.mark.parametrize(
    ("task", "expected"),
    [
        ("matrix/peaks_5", (5e-4, 5e-3, 0.3, 1e-3, 16, 4)),
        ("vmas/navigation", (5e-4, 5e-3, 0.2, 1e-4, 16, 64)),
        ("vmas/give_way", (5e-4, 5e-3, 0.2, 1e-4, 16, 16)),
        ("smax/8m", (5e-4, 5e-4, 0.2, 1e-3, 64, 20)),
    ],
)
def test_the_paper_preset_is_the_papers_table(task, expected):
    s = default_settings(task, "cora-paper", "paper")
    assert (s.actor_lr, s.critic_lr, s.clip, s.entropy, s.mc_samples, s.num_envs) == expected
    assert (s.gamma, s.gae_lambda, s.epochs, s.reg, s.hidden_size) == (0.99, 0.95, 10, 0.01, 64)


def test_the_solution_concepts_are_compared_with_the_same_settings():
    for algo in ("coma", "shapley", "banzhaf", "cis", "solidarity"):
        assert default_settings("matrix", algo, None) == default_settings("matrix", "cora", None)


@pytest.mark.parametrize("family", ["mabrax", "mamujoco"])
def test_the_replay_controls_differ_from_cora_replay_in_no_setting(family):
    for task in task_names()[family]:
        for algo in ("shared-replay", "own-replay"):
            assert default_settings(task, algo, None) == default_settings(task, "cora-replay", None)


@pytest.mark.parametrize("algo", ["team-sum", METHODS["team-sum"]])
def test_a_method_has_its_own_row_though_it_shares_mappos_rule(algo):
    plan = plan_run(Config(env="teams/commons", algo=algo), make("teams/commons")).plan
    assert (plan.settings.actor_lr, plan.settings.entropy) == (1.5e-3, 0.01)
    assert default_settings("teams/commons", "mappo").actor_lr == 1.5e-2


@pytest.mark.parametrize("passed", [lambda x: x, copy.deepcopy])
def test_what_a_settings_object_was_not_given_has_the_tasks_default(passed):
    given = passed(Settings(actor_lr=1e-3, num_envs=32))
    found = resolve(Config(env="teams/commons", settings=given)).plan.settings
    assert found == replace(default_settings("teams/commons", "cora"), actor_lr=1e-3, num_envs=32)
    assert found.local_games and found.anneal == 1 and found.cnn


@pytest.mark.parametrize(
    ("task", "max_steps"), [("teams/fleet", 128), ("dilemmas/harvest", 1_000), ("mabrax", 1_000)]
)
def test_every_default_run_evaluates_several_times(task, max_steps):
    plan = resolve(Config(env=task), EnvSpec((1,), (2,), 1, max_steps)).plan
    assert len(range(plan.eval_updates, plan.updates, plan.eval_updates)) >= 3

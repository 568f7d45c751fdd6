import copy
from dataclasses import replace

import pytest

from cora_envs import EnvSpec
from cora_envs.registry import task_names
from cora_jax import Config
from cora_jax.config.methods import METHODS
from cora_jax.config.resolve import resolve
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


def spec_of(agents, max_steps, **fields):
    return EnvSpec((1,) * agents, (2,) * agents, 1, max_steps, **fields)


@pytest.mark.parametrize(
    "spec",
    [spec_of(3, 25), spec_of(64, 64, agent_rewards="mean"), spec_of(2, 999, continuous=True)],
)
def test_the_defaults_follow_the_spec_and_neither_the_name_nor_the_method(spec):
    tasks = (
        "mpe/simple_spread",
        "teams/commons",
        "smax/3m",
        "mabrax/halfcheetah_6x1",
        "matrix:own",
    )
    methods = ("cora", "mappo", "ippo", "team-sum", METHODS["team-sum"])
    found = {default_settings(task, algo, spec=spec) for task in tasks for algo in methods}
    assert len(found) == 1


@pytest.mark.parametrize(
    ("max_steps", "horizon"),
    [(1, (0.95, 0)), (25, (0.95, 0.6)), (100, (0.98, 0.9)), (999, (0.99, 0.95))],
)
def test_the_horizon_follows_the_episodes_length(max_steps, horizon):
    settings = default_settings("own:task", "cora", spec=spec_of(3, max_steps))
    assert (settings.gamma, settings.gae_lambda) == horizon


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


def test_an_accelerator_gets_a_wider_batch_for_a_long_task_that_runs_in_jax():
    def envs(task, bridged=False, **config):
        resolved = resolve(
            Config(env=task, **config), spec_of(3, 100), bridged=bridged, accelerated=True
        )
        return resolved.plan.settings.num_envs

    assert (envs("smax/2s3z"), envs("own:task")) == (64, 64)
    assert envs("matrix") == envs("own:task", bridged=True) == 32
    assert envs("own:task", settings={"num_envs": 32}) == 32
    assert envs("smax/2s3z", preset="gpu") == default_settings("smax/2s3z", "cora", "gpu").num_envs

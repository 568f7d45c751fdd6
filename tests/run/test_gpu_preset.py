import pytest

from cora_envs import make
from cora_envs.errors import UsageError
from cora_jax import Config
from cora_jax.run.planning import narrow_batch_notes, plan_run
from tests.defaults import default_settings
from tests.extras import needs


@pytest.mark.parametrize(
    "task", ["smax/3s5z", "mpe", "matrix", "teams/fleet", "mabrax/halfcheetah_6x1", "own:factory"]
)
def test_it_widens_the_batch_and_takes_under_a_third_of_the_steps_in_sequence(task):
    usual, wide = (plan_run(Config(env=task, preset=preset)).plan for preset in (None, "gpu"))
    assert wide.settings.num_envs >= 4 * usual.settings.num_envs
    assert wide.steps / wide.settings.num_envs < usual.steps / usual.settings.num_envs / 3


def test_what_is_given_outweighs_it():
    plan = plan_run(
        Config(preset="gpu", steps=4_096, settings={"num_envs": 8, "actor_lr": 0.1})
    ).plan
    assert (plan.steps, plan.settings.num_envs, plan.settings.actor_lr) == (4_096, 8, 0.1)


def test_a_replay_buffer_holds_as_many_updates_as_without_it():
    usual, wide = (default_settings("mpe", "cora-replay", preset) for preset in (None, "gpu"))
    assert wide.buffer_size / wide.num_envs == usual.buffer_size / usual.num_envs


@pytest.mark.parametrize(
    ("platform", "preset", "members", "notes"),
    [("gpu", None, 8, 1), ("cpu", None, 8, 0), ("gpu", "gpu", 1, 0), ("gpu", None, 32, 0)],
)
def test_only_a_narrow_batch_on_an_accelerator_is_mentioned(platform, preset, members, notes):
    found = narrow_batch_notes(plan_run(Config(preset=preset)).plan, platform, members)
    assert len(found) == notes and all(
        "256 environments" in x and "--preset gpu" in x for x in found
    )


def test_a_simulator_outside_jax_refuses_it():
    needs("pettingzoo", "pettingzoo")
    env = make("tests.envs.bridges.teams:Team", workers=1)
    with pytest.raises(UsageError, match="outside JAX"):
        plan_run(Config(env=env, preset="gpu"), env)

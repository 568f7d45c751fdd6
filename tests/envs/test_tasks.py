import sys
from typing import Literal

import jax
import pytest

from cora_envs import check_env, make
from cora_envs.errors import UsageError
from cora_envs.reading.checking import check_shapes
from cora_envs.registry import canonical_name, task_names

KEY = jax.random.PRNGKey(0)
PLAYED = [
    ("matrix/peaks_10", {}),
    ("differential/5_agents", {}),
    ("mpe/simple_spread", {"agents": 4}),
    ("mpe/simple_reference", {"continuous": True}),
    ("mpe/simple_speaker_listener", {}),
    ("mpe/simple_speaker_listener", {"continuous": True}),
    ("smax/2s_vs_1sc", {}),
    pytest.param("mabrax/hopper_3x1", {}, marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("name", "options"), PLAYED)
def test_our_tasks_pass_check_env(name, options):
    assert check_env(make(name, **options)) is None


@pytest.mark.parametrize("family", ["matrix", "differential", "mpe", "smax", "mabrax"])
def test_every_task_has_its_specs_shapes_and_leaves_no_file(family, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in task_names()[family]:
        env = make(name)
        assert check_shapes(env) is env
    assert not list(tmp_path.iterdir())


def test_names():
    assert canonical_name("SMAX") == "smax/2s3z"
    assert canonical_name("matrix") == "matrix"
    assert canonical_name("smac/MMM2") == "smac/MMM2"
    with pytest.raises(UsageError, match="Did you mean smax/8m"):
        canonical_name("smax/8mm")


@pytest.mark.parametrize(
    ("name", "options", "said"),
    [
        ("matrix", {"agents": "many"}, "agents must be a number"),
        ("matrix", {"agents": 12}, "actions\\^agents"),
        ("matrix/peaks_15", {"agents": 1}, "cannot hold 15 peaks"),
        ("differential", {"feilds": 3}, "Did you mean fields"),
        ("mpe/simple_spread", {"agents": "many"}, "agents must be a number"),
        ("mpe/simple_spread", {"agents": 2.5}, "agents must be a whole number"),
        ("mpe/simple_reference", {"agents": 3}, "always has 2"),
        ("mabrax", {"backend": "positonal"}, "Did you mean positional"),
        ("no.such.module:make", {}, "Cannot import"),
        ("tests.ppo.toy:start", {}, "cannot be built from its options"),
    ],
)
def test_bad_options_are_named(name, options, said):
    with pytest.raises(UsageError, match=said):
        make(name, **options)


def test_a_factory_gets_its_options_in_the_types_that_it_declares():
    env = make("tests.ppo.toy:Relay", continuous="true", dead_obs="2")
    assert env.continuous is True and env.dead_obs == 2.0


def test_options_keep_their_types_beside_a_hint_that_only_type_checkers_can_read():
    assert make("mpe/simple_spread", agents="6.0").spec.num_agents == 6


def test_an_option_keeps_the_value_that_was_given():
    def factory(pay=1, limit=9, *, rate: int | float = 1, mode: Literal["Easy", 2] = 2, seed=0):
        given.extend([pay, limit, rate, mode, seed])
        return make("matrix")

    given = []
    make(factory, pay="0.5", limit="None", rate="0.25", mode="Easy", seed=str(2**60 + 1))
    assert given == [0.5, None, 0.25, "Easy", 2**60 + 1]


def test_a_missing_mujoco_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "mujoco", None)
    with pytest.raises(UsageError, match="needs Brax and MuJoCo"):
        make("mabrax")

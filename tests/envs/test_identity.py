"""The same task is known as the same however it is typed or stored, and others as others."""

import functools
import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cora_envs import EnvSpec, make
from cora_envs.identity import identity_of
from cora_envs.reading.random_play import play_randomly
from cora_envs.registry import canonical_options, task_name_of
from cora_envs.workers.pickled import Pickled
from cora_envs.workers.process import WorkerConfig
from tests.envs.test_agent_rewards import Ring
from tests.tiny import ROOT

WAGE, BUILT = 1, 0


class Plain:
    def __init__(self, **attributes):
        vars(self).update(attributes, itself=self, rng=np.random.default_rng())

    @functools.cached_property
    def cache(self):
        return WAGE


def paying(wage):
    class Local:
        def step(self):
            return wage

    return Local


def things():
    """No two are the same."""
    return [
        *(Plain(), Plain(pay=1), Plain(pay=100), Plain(pay="1"), Plain(pay=True), Plain(fee=1)),
        *(Plain(inner=Plain(pay=1)), Plain(inner=Plain(pay=2))),
        *(Plain(map=np.arange(5000) == k) for k in (2000, 2001)),
        *(Plain(map=jnp.ones(shape)) for shape in ((2, 3), (3, 2))),
        *(Plain(key=jax.random.key(seed)) for seed in (0, 1)),
        *(Plain(names={"a", "b", "c"}), Plain(names={"a", "b", "d"})),
        *(Plain(walls={Plain(at=(0, 1)), Plain(at=(k, 2))}) for k in (0, 1)),
        *(Plain(rule=f) for f in (abs, max, np.tanh, np.exp, jnp.tanh, jax.nn.relu, jax.nn.gelu)),
        *(Plain(rule=lambda x: x + 1), Plain(rule=lambda x: x + 2), Plain(rule=lambda x: x - 1)),
        *(Plain(rule=jax.jit(paying(wage).step)) for wage in (1, 2)),
        *(paying(1), paying(2), paying(1)(), paying(2)()),
        *(type("Varied", (Plain,), {"pay": pay})() for pay in (1, 2)),
        *(functools.partial(Plain, pay=pay) for pay in (1, 2)),
        *(make("matrix"), make("matrix", seed=1), make("smax/3m"), make("smax/8m")),
    ]


def test_different_things_differ_and_each_is_the_same_in_another_process():
    identities = [identity_of(thing) for thing in things()]
    assert len(set(identities)) == len(identities)
    program = f"from {__name__} import *; print(*map(identity_of, things()))"
    elsewhere = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True)
    assert elsewhere.split() == identities


def test_spelling_caches_and_use_do_not_count_but_a_global_constant_does(monkeypatch):
    thing = Plain(pay=1, table={"a": 1, "b": 2})
    before = identity_of(thing)
    assert before == identity_of(Plain(table={"b": 2, "a": 1.0}, pay=np.float32(1)))
    assert thing.cache and thing.rng.random() < 1 and identity_of(thing) == before
    ring = Ring()
    unused = identity_of(ring)
    play_randomly(make(ring), 1, 2)
    assert identity_of(ring) == identity_of(make(ring)) == unused
    monkeypatch.setitem(globals(), "WAGE", 2)
    assert identity_of(thing) != before


@pytest.mark.parametrize(
    ("name", "spellings", "canonical"),
    [
        ("differential", [{"agents": x} for x in (1, "1", "1.0", "1e0")], {"agents": "1"}),
        ("differential", [{}, {"agents": "2", "fields": 10}, {"seed": "0.0"}], {}),
        ("mpe", [{"continuous": x} for x in ("yes", "True", 1)], {"continuous": "true"}),
        ("mpe/simple_spread", [{"agents": 3}, {"agents": "none"}], {}),
        ("vmas/balance", [{"n_agents": 3.0}, {"n_agents": "3", "workers": 1}], {"n_agents": "3"}),
        ("pettingzoo/absent", [{"N": "4.0"}, {"kwargs": '{"N": 4}'}], {"N": "4"}),
        (
            "absent:Env",
            [{"m": '{"b": true, "a": [0.50]}'}, {"m": {"a": (0.5,), "b": True}}],
            {"m": "{'a': [0.5], 'b': true}"},
        ),
        ("<Env>", [{"pay": "2.0", "timeout": 5}, {"pay": 2}], {"pay": "2"}),
    ],
)
def test_options_have_one_spelling(name, spellings, canonical):
    assert [canonical_options(name, each) for each in spellings] == [canonical] * len(spellings)


def test_a_field_that_a_later_release_adds_to_a_spec_does_not_count():
    spec, earlier = EnvSpec((1,), (2,), 1, 5), EnvSpec((1,), (2,), 1, 5)
    del vars(earlier)["has_wins"]
    assert identity_of(earlier) == identity_of(spec) != identity_of(replace(spec, has_wins=True))


def test_a_built_task_knows_its_name():
    assert task_name_of(make(lambda: make("SMAX/8m"))) == "smax/8m"
    assert task_name_of(make(Ring())) is None


class Counted:
    instances = 0

    def __init__(self):
        global BUILT
        BUILT, Counted.instances = BUILT + 1, Counted.instances + 1
        self.others = {self: {self}}


def test_an_objects_own_bookkeeping_does_not_count():
    assert identity_of(Counted()) == identity_of(Counted())


def test_what_is_on_its_way_to_the_workers_is_known_by_its_content():
    def config(wage, workers):
        return WorkerConfig("env", Pickled("env", paying(wage)).call, "", workers, 60)

    assert identity_of(config(1, 1)) == identity_of(config(1, 2)) != identity_of(config(2, 1))
